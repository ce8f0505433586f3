"""What a running turn reads and writes outside its journal. An outage delays these, and fails no turn."""

from collections.abc import Callable
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import TypeVar

from ... import store
from ...adapters import AgentError, Attachment, Message, Text
from ...adapters.events import now_ms
from ...adapters.history import as_users
from ...adapters.turn import Cancel
from ...concurrency import offload
from ...store import Sql, StoreFull, StoreUnavailable
from ...store.approvals import Standing
from ...store.files import Announced
from ...store.sessions import Session
from ...store.turns import StoredTurn
from .. import history
from ..agents import Agent
from ..attachments import media, uploads
from ..attachments.delivery import Delivery
from ..errors import FileNotFound, RateLimited
from ..history import files
from ..journal.batches import NOT_STORED
from ..journal.stored_events import plain
from ..projects import folders
from ..users import limits
from ..worker import Worker
from . import lifecycle, meter
from .meter import Tally
from .progress import Progress

T = TypeVar("T")

#: The most that the last messages may take, however many an adapter asks for. No context holds their text.
WINDOW_BYTES = 16 * 2**20


class Storage:
    def __init__(
        self, worker: Worker, session: Session, turn: StoredTurn, agent: Agent, cancel: Cancel
    ) -> None:
        self._db = worker.db
        self._settings = worker.settings
        self._turn = turn
        self._runtime = agent.runtime
        self._cancel = cancel
        self._session = session
        self._adapter = agent.adapter
        self._stores_in_home = folders.stores_in_home(worker.settings, agent)

    def prompt(self, *, is_new: bool) -> Message:
        return _unforged(self._delivery().prepared(lifecycle.prompt_of(self._turn), is_new=is_new))

    def read(self, attachment: Attachment) -> bytes:
        try:
            data = self._patiently(lambda: b"".join(uploads.chunks(self._db, attachment)))
        except FileNotFound as error:
            raise AgentError(str(error)) from error
        return offload(lambda: media.as_text(data).encode()) if attachment.kind == "text" else data

    def copy_to_workspace(self, attachment: Attachment) -> Path:
        return self._delivery().save(attachment)

    def history(self, limit: int | None) -> list[Message]:
        start, stop = 0, self._turn.position or 0
        if limit is not None and stop:
            last = range(max(0, stop - limit), stop)
            start = self._patiently(
                partial(history.newest, self._db, self._session.id, last, WINDOW_BYTES)
            ).start
        return self.messages(start, instructions=True)

    def messages(self, start: int, *, instructions: bool = False) -> list[Message]:
        """The session's messages from `start` up to this turn's prompt."""
        session_id, span = self._turn.session_id, range(start, self._turn.position or 0)
        if not span.stop:
            return []
        messages = self._patiently(
            lambda: history.for_runtime(self._db, session_id, span, self._runtime, instructions=instructions)
        )
        # A client may have written a system message while the audience was a team.
        allowed = [each for each in messages if each.role != "system" or not self._settings.for_customers]
        return list(map(_unforged, self._delivery().earlier(allowed, lifecycle.prompt_of(self._turn))))

    def text_so_far(self) -> str:
        return Message("assistant", self.progress().parts).text

    def progress(self) -> Progress:
        return self._patiently(lambda: Progress.read(self._db, self._turn.id))

    def approvals(self) -> dict[str, Standing]:
        return self._patiently(lambda: store.approvals.of_turn(self._db, self._turn.id))

    def announce(self, workspace: Path, relative: Path) -> str:
        """Record a file inside the workspace so that it can be downloaded, and return its name."""
        name: str = plain(relative.as_posix())
        turn, stamp = self._turn, files.stamp(workspace, name)
        file = Announced(turn.session_id, turn.owner, turn.agent, name, turn.id, now_ms(), stamp)
        self._write(lambda sql: store.files.announce(sql, file))
        return name

    def note_session(self, session: str) -> None:
        turn, in_home = self._turn, self._stores_in_home
        self._write(
            lambda sql: store.traces.note(
                sql, turn.owner, turn.agent, session, turn.session_id, in_home=in_home
            )
        )

    def save(self, tally: Tally) -> None:
        self._write(lambda sql: store.turns.save_tally(sql, self._turn, asdict(tally)))

    def context(self, tally: Tally) -> int:
        return self._patiently(lambda: meter.context(self._db, self._turn, tally))

    def overspending(self, tokens: int) -> RateLimited | None:
        """The refusal for this turn's user, if these tokens and those of their other turns are too many."""
        owner = self._turn.owner

        def check() -> RateLimited | None:
            tallies = store.turns.tallies_of(self._db, owner, but_for=self._turn.id)
            others = sum(Tally.load(tally).tokens for tally in tallies)
            return limits.overspending(self._db, self._settings, owner, tokens + others)

        return self._patiently(check) if self._settings.has_budget else None

    def _delivery(self) -> Delivery:
        return Delivery(self._settings, self._adapter, self._session, self.read)

    def _write(self, change: Callable[[Sql], None]) -> None:
        def commit() -> None:
            with self._db.transaction(timeout=1, durable=False) as sql:
                change(sql)

        self._patiently(commit)

    def _patiently(self, use_store: Callable[[], T]) -> T:
        while True:
            try:
                return use_store()
            except StoreUnavailable as error:
                if isinstance(error, StoreFull) or self._cancel.wait(0.25):
                    raise AgentError(f"{NOT_STORED}: {error}") from error


def _unforged(message: Message) -> Message:
    if message.role != "user" or (text := as_users(message.text)) == message.text:
        return message
    return replace(message, parts=[Text(text)])
