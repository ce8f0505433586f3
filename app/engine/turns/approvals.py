"""Decides whether a tool may run: by the execution mode, or by asking the user. No answer means no."""

import os
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import orjson

from ... import store
from ...adapters import Permission, Question, ToolCall, ToolResult
from ...adapters.events import Cause, now_ms
from ...adapters.history import as_reply
from ...adapters.turn import DENIED, Mode
from ...concurrency import new_flag
from ...store import StoreUnavailable
from ...store.approvals import Kind, Response, Standing
from ...store.turns import StoredTurn
from ..journal.stored_events import Event, PermissionResolved, QuestionResolved
from ..prompts import AcceptedPrompt
from ..worker import Worker
from .call_log import CallLog, same
from .progress import Request


@dataclass(frozen=True, slots=True)
class Outcome:
    """How an approval or a question came out."""

    response: Response
    #: If the response is no: why, and what the model and the user are told.
    cause: Cause = "refused"
    text: str = DENIED

    @classmethod
    def of(cls, request: Request, standing: Standing) -> "Outcome":
        if standing.lapses_at:
            return LAPSED if isinstance(request, Permission) else QUESTION_LAPSED
        if isinstance(request, Question):
            if not isinstance(answer := standing.response, str):
                return UNANSWERED
            return cls(answer, text=f"The user answered: {as_reply(answer)}")
        reason = standing.reason and f" The user's reason: {as_reply(standing.reason)}"
        return cls(standing.response or False, text=DENIED + reason)

    def resolution(self, request: Request) -> Event:
        if isinstance(request, Question):
            return QuestionResolved(request.call_id, self.answer)
        return PermissionResolved(request.call_id, bool(self.response), self.cause)

    def result(self, call: ToolCall | ToolResult) -> ToolResult:
        """The result of a call that asked a question, or that was not allowed."""
        failed = self.answer is None
        return ToolResult(call.call_id, call.name, self.text, failed, cause=self.cause, answer=self.answer)

    @property
    def answer(self) -> str | None:
        return self.response if isinstance(self.response, str) else None


ALLOWED = Outcome(True)
READ_ONLY = Outcome(False, "refused", f"{DENIED} This session is read-only.")
NOBODY_TO_ASK = Outcome(False, "refused", f"{DENIED} It needs an approval, and nobody is here to give one.")
LAPSED = Outcome(False, "lapsed", "The request for approval timed out unanswered, so the tool did not run.")
STOPPED = Outcome(False, "stopped", "The turn ended before this call could begin, so the tool did not run.")
UNANSWERED = Outcome(False, "refused", "The user did not answer.")
QUESTION_LAPSED = Outcome(False, "lapsed", "The user did not answer in time.")


def inside(workspace: Path, path: str) -> Path | None:
    """Where `path` really leads, relative to the workspace. None if that is outside it."""
    try:
        target = Path(os.path.realpath(workspace / Path(path).expanduser()))
        return target.relative_to(os.path.realpath(workspace))
    except (ValueError, RuntimeError):
        return None


def verdict(mode: Mode, permission: Permission, workspace: Path) -> bool | None:
    """Whether the execution mode alone allows the tool call. None means that the user must be asked."""
    if mode == "autonomous":
        return True
    if permission.kind == "read":
        return all(inside(workspace, path) for path in permission.patterns) or None
    if mode == "plan":
        return False
    if permission.kind == "edit" and mode == "auto_edit" and permission.patterns:
        return all(inside(workspace, path) for path in permission.patterns) or None
    return None


def answer_in(response: str, question: Question) -> str | None:
    """A response as one line for each question. Some front ends send a JSON object, keyed by question."""
    try:
        answers = orjson.loads(response)
    except orjson.JSONDecodeError:
        return response
    if answers == {"__cancelled__": "true"}:
        return None
    asked = [str(each.get("question")) for each in question.questions if isinstance(each, dict)]
    if not (isinstance(answers, dict) and answers and answers.keys() <= set(asked)):
        return response
    chosen = (answers.get(each, "") for each in asked)
    lines = [", ".join(map(str, each)) if isinstance(each, list) else str(each) for each in chosen]
    return lines[0] if len(lines) == 1 else "\n".join(line.replace("\n", " ") for line in lines)


class Approvals:
    """One turn's approvals and questions."""

    def __init__(
        self,
        worker: Worker,
        turn: StoredTurn,
        log: CallLog,
        request: AcceptedPrompt,
        workspace: Path,
        moot: Callable[[], bool],
    ) -> None:
        #: Since when each request has been waiting for its response on this worker.
        self.waiting: dict[str, float] = {}
        #: Once the turn is pausing, a request that has no outcome yet is left for the next worker.
        self.is_pausing = False
        #: The ids of the calls that got no for an answer only because of that.
        self.put_off: set[str] = set()
        self._worker = worker
        self._turn = turn
        self._log = log
        self._request = request
        self._workspace = workspace
        self._moot = moot
        self._news = new_flag()
        self._always: set[str] = set()
        self._lapsed = False
        #: What the user said to requests that the runtime was no longer there to hear. Each counts once.
        self._kept: list[tuple[Request, Outcome]] = []
        #: For each open call that asked a question or was not allowed: what came of that.
        self._outcomes: dict[str, Outcome] = {}

    def wake(self) -> None:
        self._news.set()

    def approve(self, permission: Permission) -> bool:
        call_id = permission.call_id
        outcome, request_id = (STOPPED, "") if self._moot() else self._decide(permission)
        if outcome.response and self._log.clear(call_id, request_id):
            self._outcomes.pop(call_id, None)
            return True
        self._outcomes[call_id] = STOPPED if outcome.response else outcome
        if self.is_pausing:
            self.put_off.add(call_id)
        return False

    def denial(self, call_id: str) -> str:
        return outcome.text if (outcome := self._outcomes.get(call_id)) else DENIED

    def ask(self, question: Question) -> str | None:
        outcome = QUESTION_LAPSED if self._lapsed else UNANSWERED
        if kept := self._take_kept(question):
            outcome = kept[1]
        elif self._request.can_answer and not (self._lapsed or self._moot()):
            outcome = self._put_question(question)
        if self.is_pausing:
            self.put_off.add(question.call_id)
            return None
        if self._log.is_open(question.call_id):
            self._outcomes[question.call_id] = outcome
        return outcome.answer

    def result_for(self, result: ToolResult) -> ToolResult | None:
        """Ours in place of a runtime's result, whose words for a refusal are the same whatever the cause."""
        outcome = self._outcomes.pop(result.call_id, None)
        return outcome.result(result) if outcome and (result.failed or outcome.answer is not None) else None

    def resume(self, stored: Mapping[str, Standing]) -> None:
        """Give an outcome to each request that was open when the turn paused, and to a call that it ends."""
        calls = self._log.calls
        for request_id, request in list(calls.requests.items()):
            call, standing = calls.call_of(request_id), stored[request_id]
            self._lapsed |= standing.response is not None and standing.lapses_at > 0
            outcome = Outcome.of(request, standing)
            if is_unresolved := request_id in calls.unresolved:
                outcome = self._await(request, standing.lapses_at)
                if self._moot():
                    return
                self._log.append(outcome.resolution(request))
            if isinstance(request, Permission) and outcome.response == "always":
                self._always.add(request.tool)
            if is_unresolved or request_id in calls.unused:
                self._kept.append((request, outcome))
            if call and (isinstance(request, Question) or not outcome.response):
                self._log.add_result(outcome.result(call))

    def _decide(self, permission: Permission) -> tuple[Outcome, str]:
        """Whether the call may run, and the id of the request whose response says so, if one does."""
        if (allowed := verdict(self._request.mode, permission, self._workspace)) is False:
            return READ_ONLY, ""
        if kept := self._take_kept(permission):
            return kept[1], kept[0].call_id
        if allowed or permission.tool in self._always:
            return ALLOWED, ""
        if self._lapsed or not self._request.can_approve:
            return LAPSED if self._lapsed else NOBODY_TO_ASK, ""
        outcome, request_id = self._put(permission)
        if outcome.response == "always":
            self._always.add(permission.tool)
        return outcome, request_id

    def _take_kept(self, request: Request) -> tuple[Request, Outcome] | None:
        """A yes or an answer covers the same request about the same call. A refusal needs the same id too."""
        for kept in list(self._kept):
            earlier, outcome = kept
            alike = replace(earlier, call_id=request.call_id) if outcome.response else earlier
            if same(asdict(alike), asdict(request)) and self._repeats(request, earlier):
                with suppress(ValueError):  # a function may ask from a thread of its own
                    self._kept.remove(kept)
                    return kept
        return None

    def _repeats(self, request: Request, earlier: Request) -> bool:
        """A question says all there is to it, but an approval may not show all of its call's arguments."""
        return isinstance(request, Question) or self._log.repeats(request.call_id, earlier.call_id)

    def _put_question(self, question: Question) -> Outcome:
        """History keeps a question as a tool call, so this makes one if the runtime has shown none."""
        if self._log.is_open(question.call_id):
            return self._put(question)[0]
        self._log.add_call(
            call := ToolCall(question.call_id, question.tool, {"questions": question.questions})
        )
        outcome = self._put(question)[0]
        if not self.is_pausing:
            self._log.add_result(outcome.result(call))
        return outcome

    def _put(self, request: Request) -> tuple[Outcome, str]:
        """Show the approval or question to the user. Returns what came of it, and the id that it got."""
        request = replace(request, call_id=self._log.calls.request_id(self._log.shown_id(request.call_id)))
        outcome = self._await(request, None)
        if outcome.response and isinstance(request, Permission) and self._moot():
            outcome = STOPPED
        if not self.is_pausing:
            self._log.append(outcome.resolution(request))
        return outcome, request.call_id

    def _await(self, request: Request, lapses_at: int | None) -> Outcome:
        """Wait until the store holds a response. Without `lapses_at`, the request has yet to be shown."""
        db, key = self._worker.db, (self._turn.id, request.call_id)
        self.waiting[request.call_id] = time.monotonic()
        try:
            while not self._moot():
                self._news.clear()
                with suppress(StoreUnavailable):
                    if lapses_at is None:
                        lapses_at = self._show(request)
                    elif now_ms() >= lapses_at:
                        with db.transaction(timeout=1) as sql:
                            self._lapsed |= store.approvals.lapse(sql, *key)
                    if (standing := store.approvals.standing(db, *key)) and standing.response is not None:
                        return Outcome.of(request, standing)
                if not self._moot():
                    self._news.wait(0.5)
            return STOPPED
        finally:
            self.waiting.pop(request.call_id, None)

    def _show(self, request: Request) -> int:
        """Returns when the request lapses."""
        lapses_at = now_ms() + int(self._worker.settings.approval_seconds * 1000)
        kind: Kind = "permission" if isinstance(request, Permission) else "question"
        with self._worker.db.transaction(timeout=1) as sql:
            if store.turns.lock_if_held(sql, self._turn):
                store.approvals.insert(sql, self._turn.id, request.call_id, kind, lapses_at)
        self._log.append(request)
        return lapses_at
