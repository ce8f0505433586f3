"""Decides whether a tool may run: by the execution mode, or by asking the user. No answer means no."""

import os
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import orjson

from ... import store
from ...adapters import Permission, Question
from ...adapters.turn import Mode
from ...concurrency import new_flag
from ...store import StoreUnavailable
from ...store.approvals import Kind, Response
from ..journal.stored_events import PermissionResolved, QuestionResolved
from ..journal.writer import Log
from ..prompts import AcceptedPrompt
from ..worker import Worker

#: Some gateways put a model's whole signature into a call's id. A client must be able to send the id back.
LONGEST_CALL_ID = 900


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
        self, worker: Worker, log: Log, request: AcceptedPrompt, workspace: Path, moot: Callable[[], bool]
    ) -> None:
        self.waiting = 0
        #: The ids of the tool calls that were not allowed.
        self.refused: set[str] = set()
        self._worker = worker
        self._log = log
        self._request = request
        self._workspace = workspace
        self._moot = moot
        self._news = new_flag()
        self._asked: set[str] = set()
        self._always: set[str] = set()
        self._lapsed = False

    def wake(self) -> None:
        self._news.set()

    def approve(self, permission: Permission) -> bool:
        if not (allowed := self._decide(permission)):
            self.refused.add(permission.call_id)
        return allowed

    def _decide(self, permission: Permission) -> bool:
        if self._moot():
            return False
        if (allowed := verdict(self._request.mode, permission, self._workspace)) is not None:
            return allowed
        if permission.tool in self._always:
            return True
        if self._lapsed or not self._request.can_approve:
            return False
        permission = replace(permission, call_id=self._unique(permission.call_id))
        response = self._put("permission", permission)
        if response == "always":
            self._always.add(permission.tool)
        self._log.append(
            PermissionResolved(permission.call_id, approved := bool(response) and not self._moot())
        )
        return approved

    def ask(self, question: Question) -> str | None:
        if self._lapsed or self._moot() or not self._request.can_answer:
            return None
        question = replace(question, call_id=self._unique(question.call_id))
        response = self._put("question", question)
        self._log.append(QuestionResolved(question.call_id))
        return answer_in(response, question) if isinstance(response, str) else None

    def _unique(self, call_id: str) -> str:
        """A runtime may ask twice about one call, and a repeated answer must not settle the second."""
        if call_id in self._asked or len(call_id) > LONGEST_CALL_ID:
            call_id = f"{call_id[:LONGEST_CALL_ID]}#{len(self._asked) + 1}"
        self._asked.add(call_id)
        return call_id

    def _put(self, kind: Kind, event: Permission | Question) -> Response:
        """Show the approval or question to the user, and wait until the store holds a response."""
        db, key = self._worker.db, (self._log.turn_id, event.call_id)
        deadline = None
        self.waiting += 1
        try:
            while not self._moot():
                self._news.clear()
                with suppress(StoreUnavailable):
                    if deadline is None:
                        with db.transaction(timeout=1) as sql:
                            store.approvals.insert(sql, *key, kind)
                        self._log.append(event)
                        deadline = time.monotonic() + self._worker.settings.approval_seconds
                    elif time.monotonic() >= deadline:
                        with db.transaction(timeout=1) as sql:
                            self._lapsed |= store.approvals.settle(sql, *key, False)
                    if (response := store.approvals.response(db, *key)) is not None:
                        return response
                if not self._moot():
                    self._news.wait(0.5)
            return False
        finally:
            self.waiting -= 1
