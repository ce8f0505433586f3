"""The one gate for all text that a client sends toward the model: its limits, and the host's `before_turn`.

A hook may be slow, so text passes here before any lock is taken. It is stored as it leaves the gate. Where
it is later set among the server's own words, `adapters/history.py` keeps it from passing for them.
"""

from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import TypeVar

from .. import store
from ..adapters import Attachment, Message, Text, Turn
from ..adapters.contract import Refused
from ..concurrency import breathe, offload
from .agents import Agents
from .attachments import media
from .attachments.uploads import Attachments
from .errors import Forbidden, RefusedByHost, TooLong, TooManyFiles
from .host import BeforeTurn, Source
from .journal.stored_events import plain
from .policy import logged
from .projects import folders
from .prompts import Prompt
from .users.keys import Caller
from .worker import Worker

M = TypeVar("M", bound=Message)

#: They are all stored in one commit.
MOST_BROUGHT_FILES = 4096

#: A hook does not get the prompts that it sends itself, so it need not exempt an agent that users can reach.
_running_hooks: ContextVar[tuple[BeforeTurn, ...]] = ContextVar("running_hooks", default=())


@dataclass(frozen=True, slots=True)
class Route:
    """Whose text it is, and where it is going."""

    user: str
    agent: str
    #: The session's key. A session that is yet to be made has none, and may name a `project`.
    session_id: str = ""
    project: str | None = None


class InputGate:
    def __init__(self, worker: Worker, agents: Agents, attachments: Attachments) -> None:
        self._worker = worker
        self._settings = worker.settings
        self._hooks = worker.host.hooks.before_turn
        self._agents = agents
        self._attachments = attachments

    def text(self, route: Route, text: str, source: Source) -> str:
        """The text to use in its place. Raises a `Refusal` if there is none."""
        return self._checked(self._hooked(route, self._checked(text), source))

    def check(self, prompt: Prompt) -> None:
        """Refuse a prompt that no hook could make acceptable. This is quick, and leaves no trace."""
        brought = prompt.new_session.history if prompt.new_session else ()
        self._worker.policy.check_roles(message.role for message in brought)
        if sum(len(message.attachments) for message in brought) > MOST_BROUGHT_FILES:
            raise TooManyFiles(
                f"The earlier messages of a request can name at most {MOST_BROUGHT_FILES:,} files"
            )
        for text in prompt.text, *(message.text for message in brought):
            self._checked(text)

    def prompt(self, caller: Caller, route: Route, prompt: Prompt) -> Prompt:
        """The prompt to store in its place, with its files and the messages that it brings."""
        file = cache(partial(self._file, caller, route))  # many messages may name one file

        def earlier(message: M) -> M:
            breathe()
            text = message.text and self.text(route, message.text, "history")
            files = list(map(file, message.attachments))
            return replace(message, parts=[Text(text)] if text else [], attachments=files)

        # A hook may refuse what an edit keeps of a stored prompt, but has made its changes to that already.
        kept = prompt.original or Message("user", [])
        text = self.text(route, prompt.text, "prompt")
        text = kept.text if prompt.text and prompt.text == kept.text else text
        if not (text.strip() or prompt.attachments):
            raise RefusedByHost(str(Refused()))
        files = [file(each, is_kept=each in kept.attachments) for each in prompt.attachments]
        new = prompt.new_session and replace(
            prompt.new_session, history=list(map(earlier, prompt.new_session.history))
        )
        return replace(prompt, text=text, attachments=files, new_session=new)

    def _file(self, caller: Caller, route: Route, file: Attachment, *, is_kept: bool = False) -> Attachment:
        """The model reads a file's name too. If a hook changes either, the message gets a new file."""
        name, changed = self._hooked(route, file.name, "file"), None
        if file.kind == "text":
            text = offload(partial(media.as_text, self._attachments.read(file)))
            if (hooked := self._hooked(route, text, "file")) != text:
                changed = hooked.encode()
        if is_kept or (changed is None and name == file.name):
            return file
        return self._attachments.add(
            caller, name, self._attachments.read(file) if changed is None else changed
        )

    def _checked(self, text: str) -> str:
        if len(text) > (limit := self._settings.max_prompt_characters):
            raise TooLong(f"The message is longer than {limit} characters (max_prompt_characters)")
        return text

    def _hooked(self, route: Route, text: str, source: Source) -> str:
        running = _running_hooks.get()
        for hook in self._hooks:
            if hook in running:
                continue
            turn = self._turn(route, text) if hook.turn_parameters else None
            token = _running_hooks.set((*running, hook))
            try:
                with self._worker.host.context():
                    if (verdict := hook(route.user, route.agent, text, source, turn)) is False:
                        raise Refused
            except Refused as refusal:
                raise RefusedByHost(plain(str(refusal))) from refusal
            except (Exception, SystemExit) as error:
                detail = repr(error) if self._settings.for_customers else ""
                raise Forbidden(logged("The prompt could not be checked", error, detail)) from error
            finally:
                _running_hooks.reset(token)
            if isinstance(verdict, str):
                text = plain(verdict)
        return text

    def _turn(self, route: Route, text: str) -> Turn:
        """What can be known of a turn that may not have begun."""
        settings, agents = self._settings, self._agents
        if session := store.sessions.get(self._worker.db, route.session_id):
            workspace = Path(folders.current(settings, agents, session, route.agent))
        else:
            workspace = folders.place(settings, route.user, route.project, agents.find(route.agent))[1]
        return Turn(text=text, user=route.user, session_id=route.session_id, workspace=workspace)
