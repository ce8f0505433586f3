"""One turn as it runs on this worker, until it ends or pauses."""

import logging
import threading
import time
from collections.abc import Callable, Generator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from ...adapters import AgentError, Message, Text, ToolResult, Turn
from ...adapters.contract import ContextOverflow, Refused
from ...adapters.events import utf8_size
from ...adapters.recovery import Refusal
from ...adapters.turn import Cancel, Warm
from ...concurrency import spawn
from ...store.sessions import Session
from ...store.turns import Outcome, StoredTurn
from ..agents import Agent
from ..journal.stored_events import Ended, Reason, plain
from ..journal.writer import Journal, Log, LogClosed
from ..projects import folders
from ..prompts import AcceptedPrompt
from ..worker import Worker
from .approvals import Approvals
from .call_log import CallLog
from .meter import Meter, Tally
from .progress import Progress
from .recorder import Recorder
from .storage import Storage

log = logging.getLogger("turnwire")

#: An adapter has 2 s to stop. A little after that, the turn ends without it.
GRACE_SECONDS = 3
#: How long a draining worker lets a model finish its reply before it hands the turn over.
REPLY_SECONDS = 5
INTERRUPTED = "The server stopped before this turn was finished. Send the prompt again to go on."


@dataclass(slots=True)
class Conclusion:
    """What a finished run knows, for its ending or its pause to be stored."""

    ended: Ended
    #: The last `State` that the adapter yielded, and whether the turn had no output after it.
    state: dict[str, Any] | None
    state_is_current: bool
    #: The number of the last committed event.
    last_event: int
    tally: Tally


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
        progress: Progress,
        finish: Callable[["Run", Warm | None], None],
    ) -> None:
        request = AcceptedPrompt(**stored.request)
        request.mode = agent.kept_mode(request.mode)  # the settings may have changed while it waited
        settings, workspace = worker.settings, Path(session.directory)
        self.agent = agent
        self.session = session
        self.stored = stored
        #: Why the turn pauses once its adapter has stopped. None if it ends.
        self.pause: Reason | None = None
        self._log = Log(journal, stored, progress.last, progress.size, self._lose_events)
        self._calls = CallLog(self._log, progress.calls, continues=stored.continues)
        self.approvals = Approvals(worker, stored, self._calls, request, workspace, self._moot)
        self._storage = Storage(worker, session, stored, agent, cancel := Cancel())
        is_counted_on = settings.has_budget or stored.reported or stored.continues
        tally = Tally.load(stored.tally)
        tally.reads_files = agent.adapter.reads_workspace
        tally.reports_each_call = agent.adapter.reports_each_call
        self._meter = Meter(self._storage, tally, progress.parts, self._refuse, is_saved=is_counted_on)
        self.turn = Turn(
            text=request.text,
            workspace=workspace,
            user=stored.owner,
            home=folders.home_of(settings, stored.owner, agent),
            session_id=session.id,
            opens_session=request.mints_id and not progress.pauses,
            mode=request.mode,
            skill=None if settings.for_customers else request.skill,
            model=None if settings.for_customers else session.model,
            state=session.state if progress.state is None else progress.state,
            rewound=session.rewound and progress.state is None,
            worker_tag=worker.tag,
            max_line_bytes=settings.max_line_bytes,
            max_tool_result_bytes=settings.max_tool_result_bytes,
            continues=stored.continues,
            cancel=cancel,
            read=self._storage.read,
            save=self._storage.copy_to_workspace,
            history=self._history,
            missed=lambda: self._storage.messages(session.seen),
            approve=self.approvals.approve,
            denial=self.approvals.denial,
            clear=lambda call_id: not cancel.requested and self._calls.clear(call_id),
            ask=self.approvals.ask,
            note_session=self._storage.note_session,
            private=folders.private(settings) if agent.adapter.is_sandboxed else (),
            spend=self._meter.add,
            check_budget=self._meter.check_budget,
            has_budget=settings.has_budget,
            host_context=partial(worker.host.context_in, session.id),
            describe_error=self._describe,
        )
        self._recorder = Recorder(
            settings,
            worker.policy,
            agent,
            self.turn,
            self._log,
            self._calls,
            self.approvals,
            self._storage,
            self._meter,
        )
        self._worker = worker
        self._finish = finish
        self._is_resumed = bool(progress.pauses)
        self._ended = self._recorder.ended
        #: The exception that failed the turn, if one did.
        self._cause: BaseException | None = None
        self._ending = threading.Lock()
        self._stopped_at: float | None = None
        #: What the model had written when its current reply began.
        self._reply_at = self._meter.written

    def execute(self, warm: Warm | None) -> None:
        self.turn.warm = warm
        self.tick(time.monotonic())
        try:
            self._prepare()
            if not self.turn.cancel.requested:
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
            self._worker.wheel.cancel(self.tick)
            self._finish(self, self.turn.warm)
        elif self.turn.warm:
            self.turn.warm.close()

    def stop(self, outcome: Outcome, error: str | None = None) -> None:
        """Cancel the work. The first reason given is how the turn ends, and any reason overrules a pause."""
        if self.pause or self._is_working:
            self._ended.outcome, self._ended.error, self.pause = outcome, error, None
            self._halt()

    def let_go(self, reason: Reason) -> None:
        """Give the turn up. It pauses if it can, and otherwise ends as interrupted."""
        if self._is_working:
            self._ended.outcome, self._ended.error = "interrupted", INTERRUPTED
            if self.stored.continues:
                self.pause, self.approvals.is_pausing = reason, True
            self._halt()

    def tick(self, now: float) -> None:
        """Enforce the limits on time, and come back when one may next be reached. No event sets a timer."""
        if self._ending.locked():
            return
        settings, wheel = self._worker.settings, self._worker.wheel
        is_excused = self.approvals.waiting or not self._log.settled
        silent_at = (now if is_excused else self._log.written_at) + settings.silence_seconds
        if self._stopped_at is not None:
            if now < (abandoned_at := self._stopped_at + GRACE_SECONDS):
                wheel.set(self.tick, abandoned_at)
            elif self._ending.acquire(blocking=False):
                log.warning("the %s adapter did not stop when cancelled", self.agent.runtime)
                spawn(lambda: self._finish(self, None))
        elif self.stored.continues and (reason := self._reason_to_pause(now)):
            self.let_go(reason)
        elif now >= silent_at:
            limit = settings.silence_seconds
            self.stop("failed", f"The agent said nothing for {limit:g} seconds (silence_seconds)")
        elif self.stored.continues:
            parked_at = min(self.approvals.waiting.copy().values(), default=now) + settings.park_seconds
            wheel.set(self.tick, min(silent_at, parked_at))
        else:
            wheel.set(self.tick, silent_at)

    def conclude(self) -> Conclusion:
        """Take no more events, wait for the last ones to be committed, and say how the turn ends."""
        recorder = self._recorder
        if recorder.first_token_at and not self._is_resumed:
            waited = max(0, recorder.first_token_at - self.stored.created_at)
            self._worker.metrics.observe("first_token_seconds", waited / 1000)
        self._log.close()
        if self._log.error:
            self._ended.outcome, self._ended.error, self._cause = "failed", self._log.error, None
        if self._ended.outcome == "failed":
            self._ended.error = self._worker.policy.failure(self._ended.error or "", self._cause)
        tally = self._meter.tally
        tally.preamble, tally.is_whole = self.turn.preamble, self.agent.adapter.is_sandboxed
        state_is_current = recorder.state_at == self._log.size and not self._log.error
        return Conclusion(self._ended, recorder.state, state_is_current, self._log.last, tally)

    def _history(self, limit: int | None) -> list[Message]:
        self._meter.tally.window = limit
        return self._storage.history(limit)

    def _prepare(self) -> None:
        if self.turn.cancel.requested:
            return
        try:
            if self.turn.home:
                own = folders.of_user(self._worker.settings, self.turn.user)
                own.mkdir(0o700, parents=True, exist_ok=True)
            if not self.turn.workspace.is_dir():
                self.turn.workspace.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise AgentError(
                f"Cannot create the workspace {self.turn.workspace}: {error.strerror}"
            ) from error
        prompt = self._storage.prompt(is_new=not self._is_resumed)
        self.turn.text, self.turn.attachments = prompt.text, prompt.attachments
        if self._is_resumed:
            self.approvals.resume(self._storage.approvals())
            self._log.flush()
            self.turn.resumption = self._storage.progress().resumption()

    def _relay(self) -> None:
        turn_log, recorder, meter = self._log, self._recorder, self._meter
        limit = self._worker.settings.max_turn_bytes
        events = self.agent.adapter.run(self.turn)
        try:
            for event in events:
                if type(event) is Text and recorder.first_token_at and not self.pause:
                    if event.text:
                        turn_log.append(event)
                        meter.written += utf8_size(event.text)
                else:
                    recorder.take(event)
                    self._heed_calls(is_result=isinstance(event, ToolResult))
                if turn_log.size > limit:
                    self.stop("failed", f"The turn's output passed {limit} bytes (max_turn_bytes)")
                    break
        finally:
            if isinstance(events, Generator):
                events.close()

    def _heed_calls(self, *, is_result: bool) -> None:
        if 0 < (limit := self._worker.settings.max_tool_calls) < self._calls.calls.count:
            self.stop("failed", f"The agent made more than {limit} tool calls (max_tool_calls)")
        if is_result:
            self._heed_budget()
            self._reply_at = self._meter.written
            # By the next tick, this moment between two calls would be over.
            if self.stored.continues and (reason := self._reason_to_pause(time.monotonic())):
                self._meter.tally.is_between_calls = True
                self.let_go(reason)

    def _heed_budget(self) -> None:
        """The model is about to be called again. A sandbox's relay counts and checks each call by itself."""
        if self._worker.settings.has_budget and self._is_working and not self.agent.adapter.is_sandboxed:
            self._meter.estimate_unreported()
            with suppress(Refused):  # the adapter sees a cancel, and still yields its last events
                self._meter.check_budget()

    def _reason_to_pause(self, now: float) -> Reason | None:
        drained, since = now - self._worker.draining_since, self.approvals.waiting.copy()
        if since:
            # One of the operator's functions cannot be ended, and would go on without its turn.
            if self._calls.any_cleared(self.turn.function_calls):
                return None
            if now - min(since.values()) >= self._worker.settings.park_seconds:
                return "wait"
            return "deploy" if self._worker.draining else None
        is_replying = self._meter.written > self._reply_at and drained < REPLY_SECONDS
        return "deploy" if self._worker.draining and not (is_replying or self._calls.under_way) else None

    @property
    def _is_working(self) -> bool:
        return self._stopped_at is None and not self._ending.locked()

    def _halt(self) -> None:
        self._stopped_at = self._stopped_at or time.monotonic()
        self._worker.wheel.set(self.tick, self._stopped_at + GRACE_SECONDS)
        self._log.hurry()
        self.turn.cancel.request()
        self.approvals.wake()

    def _lose_events(self, error: str) -> None:
        self.stop("failed", error)

    def _describe(self, error: BaseException) -> str:
        return self._worker.policy.told("The tool failed", f"{type(error).__name__}: {error}", error)

    def _refuse(self, refusal: Refused) -> None:
        if self.pause or self._is_working:
            self._cause = refusal
        self.stop("failed", str(refusal))

    def _moot(self) -> bool:
        return self.turn.cancel.requested or not self.turn.runtime_alive()

    def _fail(self, error: str, cause: BaseException | None = None) -> None:
        if self._stopped_at is None:
            self._ended.outcome, self._ended.error = "failed", plain(error)
            self._ended.overflowed, self._cause = isinstance(cause, ContextOverflow), cause
            self._ended.declined = isinstance(cause, Refusal)
