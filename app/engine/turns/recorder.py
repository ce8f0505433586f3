"""Checks and tidies what an adapter yields, and puts each event where it belongs."""

from dataclasses import dataclass, field, replace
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
from ...adapters.events import Cause, Declined, Memo, Retrying, now_ms, utf8_size
from ...settings import Settings
from ..agents import Agent
from ..journal.stored_events import Ended, TextReset, plain
from ..journal.writer import Log
from ..policy import Policy
from .approvals import Approvals, inside
from .call_log import CallLog
from .meter import Meter
from .storage import Storage


@dataclass(slots=True)
class Recorder:
    settings: Settings
    policy: Policy
    agent: Agent
    turn: Turn
    log: Log
    calls: CallLog
    approvals: Approvals
    storage: Storage
    meter: Meter
    #: How the turn ends, unless something goes wrong.
    ended: Ended = field(default_factory=lambda: Ended("completed"))
    #: The last `State`, and the size of the log after it.
    state: dict[str, Any] | None = None
    state_at: int = -1
    #: When the first text or reasoning came.
    first_token_at: int | None = None

    def take(self, event: Output) -> None:
        if self._comes_of_pausing(event):
            return
        match event:
            case Text(text) | Reasoning(text):
                if text:
                    self.log.append(event)
                    self.meter.written += utf8_size(text)
                    self.first_token_at = self.first_token_at or now_ms()
            case ToolCall():
                if self.calls.add_call(event):
                    self.meter.note(event)
            case Handoff() | Retrying():
                self.log.append(event)
            case Memo(data):
                self.log.append(Memo(data, self.agent.runtime))
                self.meter.note(event)
            case ToolResult():
                self.calls.add_result(result := self._completed(event))
                self.meter.note(result)
            case File(path):
                if relative := inside(self.turn.workspace, path):
                    self.log.append(File(self.storage.announce(self.turn.workspace, relative)))
                elif not self.settings.for_customers:
                    self.log.append(event)
            case Retraction(length):
                self.log.flush()
                if length > 0 and (text := self.storage.text_so_far()):
                    self.log.append(TextReset(text[:-length]))
            case Usage():
                self.meter.add(event)
            case LengthLimit():
                self.ended.cut_short = True
            case Declined():
                self.ended.declined = True
            case EndSession():
                self.ended.ends_session = True
            case State(data):
                state = self.state = plain(data)
                if self.turn.continues:
                    self.log.append(State(state))
                self.state_at = self.log.size
            case _:
                raise AgentError(
                    f"The {self.agent.runtime} adapter yielded a {type(event).__name__}, not an event"
                )
        self.meter.note_preamble(self.turn.preamble)

    def _comes_of_pausing(self, event: Output) -> bool:
        """To a runtime, a pause looks like a Stop or a refusal. What it makes of that is not the answer."""
        put_off = self.approvals.put_off
        if isinstance(event, ToolResult):
            return self.approvals.is_pausing and (event.failed or event.call_id in put_off)
        return bool(put_off) and isinstance(event, Text | Reasoning | Retraction)

    def _completed(self, result: ToolResult) -> ToolResult:
        """The result with its cause and its origin. If it failed, its text is fit for the user to see."""
        is_functions = result.call_id in self.turn.function_calls
        self.turn.function_calls.discard(result.call_id)  # some gateways use an id again
        if settled := self.approvals.result_for(result):
            return settled
        output, from_sandbox = (
            self.turn.cut(result.output),
            self.agent.adapter.is_sandboxed and not is_functions,
        )
        if result.failed and self.settings.for_customers and not (is_functions or from_sandbox):
            output = self.policy.told("The tool failed", f"{result.name}: {output}")
        cause: Cause = "stopped" if self.turn.cancel.requested else "failed"
        return replace(result, output=output, cause=cause, from_sandbox=from_sandbox)
