"""A chat is a session under the id that a client chose for it. This is all that a client can do to one."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from contextvars import copy_context
from dataclasses import dataclass
from typing import Annotated, NamedTuple

from pydantic import Field

from ...adapters import Attachment, Text
from ...adapters.history import Role
from ...engine.attachments.uploads import check_count
from ...engine.errors import AlreadySettled, Invalid
from ...engine.history import StoredMessage, new_id
from ...engine.prompts import NewSession, Prompt
from ...engine.records import Response, Session, StoredTurn
from ...engine.sessions import ID
from .. import files
from ..call import Call
from .bookmarks import Bookmark

ALIAS = "front-end:"
NO_CLIENT_TOOLS = "The result of a client's tool is not supported, because an agent runs its own tools"

#: A client's id for a chat, a message or a run.
Id = Annotated[str, Field(max_length=256)]
ChatId = Annotated[Id, Field(min_length=1)]


@dataclass(slots=True)
class Draft:
    """A message as a client sent it. Each file is a URL and a name."""

    id: str | None
    role: Role
    text: str
    files: Sequence[tuple[str, str]] = ()

    @property
    def is_empty(self) -> bool:
        return not (self.files or self.text.strip())


class Decision(NamedTuple):
    response: Response
    #: Why the user refused.
    reason: str = ""


class Chat:
    def __init__(self, call: Call, chat_id: str) -> None:
        self._call = call
        self._sessions = call.engine.sessions
        # The other APIs know a chat by the same id, unless a session cannot have it.
        self._session_id = chat_id if ID.fullmatch(chat_id) else None
        self._alias = None if self._session_id else ALIAS + chat_id
        self._context = copy_context()

    def ask(self, drafts: Sequence[Draft], agent: str | None, *, can_answer: bool) -> StoredTurn:
        """Run the last message. The earlier ones count only if the chat is new."""
        *earlier, last = drafts
        if last.is_empty:
            raise Invalid("messages: the last message has neither text nor a file")
        self._call.claim_turn()
        brought = [] if self._session() else [self._kept(draft) for draft in earlier if not draft.is_empty]
        prompt = Prompt(
            text=last.text,
            attachments=self._kept(last).attachments,
            message_id=last.id,
            session_id=self._session_id,
            alias=self._alias,
            new_session=NewSession(history=brought),
            agent=agent,
            # Otherwise it would queue behind a turn, or an approval, that the user has walked away from.
            on_busy="interrupt",
            can_approve=True,
            can_answer=can_answer,
        )
        return self._call.ask(prompt)

    def decide(self, decisions: Mapping[Bookmark, Decision]) -> tuple[StoredTurn | None, bool]:
        """Returns the turn that asked, unless it has ended, and whether any decision came in time."""
        answer_id, *others = {bookmark.answer_id for bookmark in decisions}
        if others:
            raise Invalid("The decisions of one request must all belong to one answer")
        self._call.take_seat()
        turn, in_time = next((turn for turn in self._live() if turn.answer_id == answer_id), None), False
        if turn:
            for bookmark, decision in decisions.items():
                with suppress(AlreadySettled):
                    self._call.engine.turns.respond(turn, bookmark.call_id, *decision)
                    in_time = True
        return turn, in_time

    def turn_to_follow(self) -> StoredTurn | None:
        """The first live turn that is not being stopped, or else the last one."""
        if not (live := self._live()):
            return None
        return next((turn for turn in live if not turn.cancel_requested), live[-1])

    def stop(self) -> None:
        if session := self._session():
            self._sessions.stop(session)

    def history(self) -> Iterator[StoredMessage]:
        """Instructions that a backend injected are not for the browser."""
        session = self._session()
        return self._sessions.history(session, instructions=False).messages if session else iter(())

    def message(self, message_id: str) -> StoredMessage | None:
        session = self._session()
        return self._sessions.message(session, message_id) if session else None

    def url_of(self, attachment: Attachment) -> str:
        """This also works after the request's context has ended, which is when history is sent."""
        return self._context.run(files.url_of, attachment)

    def _session(self) -> Session | None:
        if self._session_id:
            return self._sessions.find(self._call.caller, self._session_id)
        return self._sessions.by_alias(self._call.caller, str(self._alias))

    def _live(self) -> list[StoredTurn]:
        session = self._session()
        return self._call.engine.turns.live(session) if session else []

    def _kept(self, draft: Draft) -> StoredMessage:
        """The message, with its files stored."""
        check_count(len(draft.files), self._call.settings)
        attachments = [files.linked(self._call.caller, url, name) for url, name in draft.files]
        parts = [Text(draft.text)] if draft.text else []
        return StoredMessage(draft.role, list(parts), draft.id or new_id(), attachments=attachments)
