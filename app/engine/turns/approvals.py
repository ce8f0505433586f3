"""Decides whether a tool may run: by the execution mode, or by asking the user. No answer means no."""

import os
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path

import orjson

from ... import store
from ...adapters import Permission, Question, ToolResult
from ...adapters.events import now_ms
from ...adapters.turn import DENIED, Mode
from ...concurrency import new_flag
from ...store import StoreUnavailable
from ...store.approvals import Kind, Response, Standing
from ...store.turns import StoredTurn
from ..prompts import AcceptedPrompt
from ..worker import Worker
from .call_log import CallLog, same
from .progress import Request, resolution

UNANSWERED = "The user did not answer."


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
        #: The ids of the tool calls that were not allowed.
        self.refused: set[str] = set()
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
        self._kept: list[tuple[Request, Response]] = []

    def wake(self) -> None:
        self._news.set()

    def approve(self, permission: Permission) -> bool:
        call_id, allowed, request_id = permission.call_id, False, ""
        if not self._moot():
            allowed, request_id = self._decide(permission)
        if allowed and self._log.clear(call_id, request_id):
            return True
        (self.put_off if self.is_pausing else self.refused).add(call_id)
        return False

    def ask(self, question: Question) -> str | None:
        response: Response = False
        if kept := self._take_kept(question):
            response = kept[1]
        elif self._request.can_answer and not (self._lapsed or self._moot()):
            response = self._put(question)[1]
        if self.is_pausing:
            self.put_off.add(question.call_id)
            return None
        return answer_in(response, question) if isinstance(response, str) else None

    def resume(self, stored: Mapping[str, Standing]) -> None:
        """Give an outcome to each request that was open when the turn paused, and to a call that it ends."""
        calls = self._log.calls
        for request_id, request in list(calls.requests.items()):
            call, (response, lapses_at) = calls.call_of(request_id), stored[request_id]
            self._lapsed |= response is not None and lapses_at > 0
            if is_unresolved := request_id in calls.unresolved:
                response = self._await(request, lapses_at)
                if self._moot():
                    return
                self._log.append(resolution(request, approved=bool(response)))
            if isinstance(request, Permission) and response == "always":
                self._always.add(request.tool)
            if is_unresolved or request_id in calls.unused:
                self._kept.append((request, response or False))
            if call and isinstance(request, Question):
                answer = answer_in(response, request) if isinstance(response, str) else None
                output = UNANSWERED if answer is None else f"The user answered: {answer}"
                self._log.add_result(ToolResult(call.call_id, call.name, output, failed=answer is None))
            elif call and not response:
                self._log.add_result(ToolResult(call.call_id, call.name, DENIED, failed=True))

    def _decide(self, permission: Permission) -> tuple[bool, str]:
        """Whether the call may run, and the id of the request whose response says so, if one does."""
        if (allowed := verdict(self._request.mode, permission, self._workspace)) is False:
            return False, ""
        if kept := self._take_kept(permission):
            return bool(kept[1]), kept[0].call_id
        if allowed or permission.tool in self._always:
            return True, ""
        if self._lapsed or not self._request.can_approve:
            return False, ""
        request_id, response = self._put(permission)
        if response == "always":
            self._always.add(permission.tool)
        return bool(response), request_id

    def _take_kept(self, request: Request) -> tuple[Request, Response] | None:
        """A yes or an answer covers the same request about the same call. A refusal needs the same id too."""
        for kept in list(self._kept):
            earlier, response = kept
            alike = replace(earlier, call_id=request.call_id) if response else earlier
            if same(asdict(alike), asdict(request)) and self._log.repeats(request.call_id, earlier.call_id):
                with suppress(ValueError):  # a function may ask from a thread of its own
                    self._kept.remove(kept)
                    return kept
        return None

    def _put(self, request: Request) -> tuple[str, Response]:
        """Show the approval or question to the user. Returns the id that it got, and the response."""
        request = replace(request, call_id=self._log.calls.request_id(self._log.shown_id(request.call_id)))
        response = self._await(request, None)
        if response and isinstance(request, Permission) and self._moot():
            response = False
        if not self.is_pausing:
            self._log.append(resolution(request, approved=bool(response)))
        return request.call_id, response

    def _await(self, request: Request, lapses_at: int | None) -> Response:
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
                    if (response := store.approvals.response(db, *key)) is not None:
                        return response
                if not self._moot():
                    self._news.wait(0.5)
            return False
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
