"""One turn as it runs on this worker: from the adapter's events to the journal."""

import logging
import threading
import time
from collections.abc import Callable, Generator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ...adapters import (
    AgentError,
    EndSession,
    File,
    Handoff,
    LengthLimit,
    Output,
    Reasoning,
    Retraction,
    State,
    Text,
    ToolCall,
    ToolResult,
    Turn,
    Usage,
)
from ...adapters.contract import ContextOverflow, Refused
from ...adapters.events import Memo, Retrying, now_ms
from ...adapters.functions import DENIED
from ...adapters.turn import Cancel, Warm
from ...concurrency import spawn
from ...store.sessions import Session
from ...store.turns import Outcome, StoredTurn
from .. import audience
from ..agents import Agent
from ..journal.stored_events import Ended, TextReset, plain
from ..journal.writer import Journal, Log, LogClosed
from ..projects import folders
from ..prompts import AcceptedPrompt
from ..worker import Worker
from . import estimates
from .approvals import Approvals, inside
from .spending import Spending
from .storage import Storage

log = logging.getLogger("turnwire")

#: An adapter has 2 s to stop. A little after that, the turn ends without it.
GRACE_SECONDS = 3


@dataclass(slots=True)
class Conclusion:
    """What a finished run knows, for its ending to be stored."""

    ended: Ended
    #: The last `State` that the adapter yielded, and whether the turn had no output after it.
    state: dict[str, Any] | None
    state_is_current: bool
    #: The number of the last committed event.
    last_event: int
    tally: estimates.Tally


class Run:
    """A turn that runs on this worker. It passes the adapter's events to the turn's log.

    `execute` runs on the turn's own greenlet, and `stop` and `tick` on any other. `finish` is called exactly
    once: when the adapter returns, or `GRACE_SECONDS` after a stop that the adapter ignored.
    """

    def __init__(
        self,
        worker: Worker,
        journal: Journal,
        agent: Agent,
        session: Session,
        stored: StoredTurn,
        finish: Callable[["Run", Warm | None], None],
    ) -> None:
        request = AcceptedPrompt(**stored.request)
        request.mode = agent.kept_mode(request.mode)  # the settings may have changed while it waited
        settings = worker.settings
        self.agent = agent
        self.session = session
        self.stored = stored
        self._log = Log(
            journal, stored.id, int(request.creates_session), lambda error: self.stop("failed", error)
        )
        self.approvals = Approvals(worker, self._log, request, Path(session.directory), self._moot)
        self._storage = Storage(worker, stored, agent.runtime, cancel := Cancel())
        is_counted_on = settings.has_budget or stored.reported
        self._spending = Spending(self._storage, self._refuse, is_saved=is_counted_on)
        self.turn = Turn(
            text=request.text,
            workspace=Path(session.directory),
            user=stored.owner,
            home=folders.home_of(settings, stored.owner, agent),
            session_id=session.id,
            opens_session=request.mints_id,
            mode=request.mode,
            skill=None if settings.for_customers else request.skill,
            model=None if settings.for_customers else session.model,
            state=session.state,
            rewound=session.rewound,
            worker_tag=worker.tag,
            max_line_bytes=settings.max_line_bytes,
            cancel=cancel,
            history=self._storage.history,
            missed=lambda: self._storage.messages(session.seen),
            approve=self.approvals.approve,
            ask=self.approvals.ask,
            note_session=self._storage.note_session,
            private=folders.private(settings) if agent.adapter.is_sandboxed else (),
            spend=self._spending.add,
            check_budget=self._spending.check_budget,
            host_context=worker.host.context,
            describe_error=self._describe,
        )
        self._worker = worker
        self._finish = finish
        self._ended = Ended("completed")
        #: The exception that failed the turn, if one did.
        self._cause: BaseException | None = None
        self._state: dict[str, Any] | None = None
        #: The size of the log when that state arrived.
        self._state_at = -1
        self._first_token_seconds: float | None = None
        self._calls = 0
        self._ending = threading.Lock()
        self._stopped_at: float | None = None
        self._heard = (0, time.monotonic())

    def execute(self, warm: Warm | None) -> None:
        self.turn.warm = warm
        try:
            self._relay()
        except (AgentError, Refused) as error:
            self._fail(str(error), error)
        except LogClosed:
            self._fail("The turn had already ended")
        except BaseException as error:  # also `sys.exit` and `gevent.Timeout`, which `Exception` would miss
            runtime, kind = self.agent.runtime, type(error).__name__
            log.exception("the %s adapter crashed", runtime)
            self._fail(f"The {runtime} adapter crashed ({kind}); see the server's log", error)
        if self._ending.acquire(blocking=False):
            self._finish(self, self.turn.warm)
        elif self.turn.warm:
            self.turn.warm.close()

    def stop(self, outcome: Outcome, error: str | None = None) -> None:
        """Cancel the work. The first reason given is how the turn ends."""
        if self._stopped_at is None and not self._ending.locked():
            self._stopped_at = time.monotonic()
            self._ended.outcome, self._ended.error = outcome, error
            self._log.hurry()
            self.turn.cancel.request()
            self.approvals.wake()

    def tick(self, now: float) -> None:
        """Enforce the limits on time. Called a few times a second, so that no event needs a timer."""
        if self._stopped_at is not None:
            if now - self._stopped_at > GRACE_SECONDS and self._ending.acquire(blocking=False):
                log.warning("the %s adapter did not stop when cancelled", self.agent.runtime)
                spawn(lambda: self._finish(self, None))
        elif self._log.size != self._heard[0] or self.approvals.waiting or not self._log.settled:
            self._heard = (self._log.size, now)
        elif now - self._heard[1] > (limit := self._worker.settings.silence_seconds):
            self.stop("failed", f"The agent said nothing for {limit:g} seconds (silence_seconds)")

    def conclude(self) -> Conclusion:
        """Take no more events, wait for the last ones to be committed, and say how the turn ends."""
        if self._first_token_seconds is not None:
            self._worker.metrics.observe("first_token_seconds", self._first_token_seconds)
        self._log.close()
        if self._log.error:
            self._ended.outcome, self._ended.error, self._cause = "failed", self._log.error, None
        if self._ended.outcome == "failed":
            self._ended.error = audience.failure(self._worker.settings, self._ended.error or "", self._cause)
        tally = self._spending.tally
        tally.preamble, tally.is_whole = self.turn.preamble, self.agent.adapter.is_sandboxed
        state_is_current = self._state_at == self._log.size and not self._log.error
        return Conclusion(self._ended, self._state, state_is_current, self._log.last, tally)

    def _relay(self) -> None:
        if self.turn.cancel.requested:
            return
        try:
            if self.turn.home:
                own = folders.of_user(self._worker.settings, self.turn.user)
                own.mkdir(0o700, parents=True, exist_ok=True)
            self.turn.workspace.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise AgentError(
                f"Cannot create the workspace {self.turn.workspace}: {error.strerror}"
            ) from error
        turn_log, spending, limit = self._log, self._spending, self._worker.settings.max_turn_bytes
        events = self.agent.adapter.run(self.turn)
        try:
            for event in events:
                if type(event) is Text and self._first_token_seconds is not None:
                    if event.text:
                        turn_log.append(event)
                        spending.written += len(event.text)
                else:
                    self._take(event)
                if turn_log.size > limit:
                    self.stop("failed", f"The turn's output passed {limit} bytes (max_turn_bytes)")
                    break
        finally:
            if isinstance(events, Generator):
                events.close()

    def _take(self, event: Output) -> None:
        self._spending.written += estimates.written(event)
        match event:
            case Text(text) | Reasoning(text):
                if text:
                    self._log.append(event)
                    if self._first_token_seconds is None:
                        self._log.expedite()
                        self._first_token_seconds = max(0, now_ms() - self.stored.created_at) / 1000
            case ToolCall():
                self._log.append(event)
                self._calls += 1
                if 0 < (limit := self._worker.settings.max_tool_calls) < self._calls:
                    self.stop("failed", f"The agent made more than {limit} tool calls (max_tool_calls)")
            case Handoff() | Retrying():
                self._log.append(event)
            case Memo(data):
                self._log.append(Memo(data, self.agent.runtime))
            case ToolResult():
                output = cut(self._shown_output(event), self._worker.settings.max_tool_result_bytes)
                self._log.append(replace(event, output=output))
            case File(path):
                if relative := inside(self.turn.workspace, path):
                    self._log.append(File(self._storage.announce(self.turn.workspace, relative)))
                elif not self._worker.settings.for_customers:
                    self._log.append(event)
            case Retraction(length):
                self._log.flush()
                if length > 0 and (text := self._storage.text_so_far()):
                    self._log.append(TextReset(text[:-length]))
            case Usage():
                self._spending.add(event)
            case LengthLimit():
                self._ended.cut_short = True
            case EndSession():
                self._ended.ends_session = True
            case State(data):
                self._state, self._state_at = plain(data), self._log.size
            case _:
                raise AgentError(
                    f"The {self.agent.runtime} adapter yielded a {type(event).__name__}, not an event"
                )
        self._spending.note_preamble(self.turn.preamble)

    def _shown_output(self, result: ToolResult) -> str:
        settings = self._worker.settings
        is_functions = result.call_id in self.turn.function_calls
        self.turn.function_calls.discard(result.call_id)  # some gateways use an id again
        # A sandbox holds nothing that its user could not read there.
        if is_functions or self.agent.adapter.is_sandboxed or not (result.failed and settings.for_customers):
            return result.output
        if result.call_id in self.approvals.refused:
            return DENIED
        return audience.told(settings, "The tool failed", f"{result.name}: {result.output}")

    def _describe(self, error: BaseException) -> str:
        return audience.told(
            self._worker.settings, "The tool failed", f"{type(error).__name__}: {error}", error
        )

    def _refuse(self, refusal: Refused) -> None:
        if self._stopped_at is None:
            self._cause = refusal
        self.stop("failed", str(refusal))

    def _moot(self) -> bool:
        return self.turn.cancel.requested or not self.turn.runtime_alive()

    def _fail(self, error: str, cause: BaseException | None = None) -> None:
        if self._stopped_at is None:
            self._ended.outcome, self._ended.error = "failed", plain(error)
            self._ended.overflowed, self._cause = isinstance(cause, ContextOverflow), cause


def cut(text: str, limit: int) -> str:
    if len(text) * 4 <= limit or len(encoded := text.encode(errors="replace")) <= limit:
        return text
    mark = f"\n[cut from {len(encoded)} bytes: max_tool_result_bytes]"
    return encoded[: max(0, limit - len(mark))].decode(errors="ignore") + mark
