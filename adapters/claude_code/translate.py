"""Translates the lines that Claude Code prints during a turn into events."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from ..contract import AgentError
from ..events import (
    Declined,
    File,
    Handoff,
    LengthLimit,
    Output,
    Reasoning,
    Retrying,
    ToolCall,
    ToolResult,
    Usage,
    input_tokens,
)
from ..process.answer_text import AnswerText
from ..reading.json_values import Json, content_text, count_in, first_text
from ..recovery import Refusal, failure
from .usage import Meter, call_usage, running_totals

EDIT_TOOLS = ("Edit", "MultiEdit", "NotebookEdit", "Write")
SUBAGENT_TOOLS = ("Agent", "Task")
#: The reasons for which a reply stops before the model has finished it.
CUT_OFF = ("max_tokens", "model_context_window_exceeded", "pause_turn")

HOW_TO_LOG_IN = "Run `claude auth login` as the server's user, or set ANTHROPIC_API_KEY."


def edited_path(arguments: Json) -> str:
    return first_text(arguments, "file_path", "notebook_path")


class ClaudeTranslator:
    def __init__(
        self,
        answer: AnswerText,
        meter: Meter,
        functions: Mapping[str, str] | None = None,
        how_to_log_in: str = HOW_TO_LOG_IN,
    ) -> None:
        """`functions` has the names of the operator's functions, by Claude Code's names for them."""
        self.finished = False
        #: The uuid of the session's newest message.
        self.last_message: str | None = None
        #: Whether a model call is about to begin that is not the turn's first.
        self.is_call_due = False
        self._meter = meter
        self._answer = answer
        self._functions = functions or {}
        self._how_to_log_in = how_to_log_in
        self._handed_over: set[str] = set()
        self._model: str | None = None
        self._streaming: str | None = None
        self._streamed: set[tuple[str | None, str]] = set()
        self._calls: dict[str, ToolCall] = {}
        self._api_error: object = None
        #: The message whose paragraph the text belongs to. A reply that was cut off goes on in the next.
        self._paragraph: str | None = None
        self._is_cut_off = self._is_refused = False
        #: The input tokens of the reply under way.
        self._open_usage: Usage | None = None
        self._subagent_messages: set[str] = set()

    @property
    def position(self) -> Json | None:
        return {"message": self.last_message} if self.last_message else None

    @property
    def is_between_calls(self) -> bool:
        return not (self._calls or self._handed_over)

    def unreported_usage(self) -> Iterator[Usage]:
        """The input of a reply that has not reached its end."""
        usage, self._open_usage = self._open_usage, None
        if usage:
            yield from self._named(self._meter.add_call(usage))

    def reconcile(self, report: Json) -> Iterator[Usage]:
        """What Claude Code's running totals hold beyond the calls that it has shown."""
        totals = running_totals(report)
        if self._open_usage and self.finished:
            # The output of a reply that was cut off is given as one token, which would keep the engine from
            # estimating it. A reply that is still under way is not in the totals at all.
            totals.output = totals.reasoning = 0
        is_idle = not self._open_usage and (self.finished or self.is_between_calls)
        yield from self._named(self._meter.add_totals(totals, is_idle=is_idle))

    def hand_over(self, call_id: str) -> bool:
        """Leave the rest of a call's events to the toolbox. True if its `ToolCall` has been yielded."""
        self._handed_over.add(call_id)
        return self._calls.pop(call_id, None) is not None

    def translate(self, line: Json) -> Iterator[Output]:
        from_subagent = bool(line.get("parent_tool_use_id"))
        match line:
            case {"type": "stream_event", "event": dict(event)} if not from_subagent:
                if line.get("abandoned_blocks"):
                    self._answer.abandon()
                yield from self._stream_event(event)
            case {"type": "assistant", "is_api_error_message": True}:
                if not from_subagent:
                    self._api_error = line.get("error")
            case {"type": "assistant" | "user", "message": {"content": list(blocks)} as message}:
                if line["type"] == "assistant" and not from_subagent:
                    yield from self._own_message(str(message.get("id")), blocks)
                elif line["type"] == "assistant":
                    yield from self._subagent_usage(str(message.get("id")), message.get("usage"))
                for block in blocks:
                    yield from self._tool_block(block)
                if not from_subagent:
                    self.last_message = first_text(line, "uuid") or self.last_message
            case {"type": "system", "subtype": "status", "status": "requesting"}:
                self.is_call_due = self._streaming is not None
            case {"type": "system", "subtype": "compact_boundary"}:
                self.is_call_due = True
            case {"type": "system", "subtype": "model_refusal_fallback"}:
                # Another model answers instead, but after any text that the first had written.
                self._is_refused &= (self._streaming, "text") in self._streamed
            case {"type": "system", "subtype": "api_retry"}:
                # Claude Code would retry the same key ten times, for minutes. One retry is allowed, because
                # it may follow a refresh of the credentials.
                if line.get("error_status") == 401 and count_in(line, "attempt") > 1:
                    raise AgentError(f"Claude Code's credentials were refused (401). {self._how_to_log_in}")
                if isinstance(delay := line.get("retry_delay_ms"), int | float):
                    yield Retrying(round(delay) / 1000)
            case {"type": "result"}:
                self.finished = True
                yield from self._result(line)

    def _stream_event(self, event: Json) -> Iterator[Output]:
        match event:
            case {"delta": {"type": "text_delta", "text": str(text)}}:
                self._streamed.add((self._streaming, "text"))
                self._is_cut_off = False
                yield from self._answer.add(self._paragraph, text)
            case {"delta": {"type": "thinking_delta", "thinking": str(text)}} if text:
                self._streamed.add((self._streaming, "thinking"))
                yield Reasoning(text)
            case {"type": "message_start", "message": dict(message)}:
                yield from self.unreported_usage()
                self._streaming, self.is_call_due = str(message.get("id")), False
                self._paragraph = self._paragraph if self._is_cut_off else self._streaming
                self._model = first_text(message, "model") or self._model
                # The count of output tokens is only a placeholder until the message has ended.
                self._open_usage = replace(call_usage(message.get("usage")), output=0)
            case {"type": "message_delta", "delta": {"stop_reason": str(reason)}, "usage": usage}:
                self._is_cut_off = reason in CUT_OFF or (self._is_cut_off and reason != "tool_use")
                self._is_refused |= reason == "refusal"
                # Some gateways know the input only now.
                ended = call_usage(usage)
                began, self._open_usage = replace(self._open_usage or Usage(), output=ended.output), None
                yield from self._named(self._meter.add_call(max(began, ended, key=input_tokens)))

    def _subagent_usage(self, message: str, usage: object) -> Iterator[Usage]:
        """Each block of a sub-agent's reply has the usage as it was at the reply's start."""
        if message not in self._subagent_messages:
            self._subagent_messages.add(message)
            yield from self._named(self._meter.add_call(replace(call_usage(usage), output=0)))

    def _named(self, usages: Iterator[Usage]) -> Iterator[Usage]:
        return (replace(usage, model=self._model) for usage in usages)

    def _own_message(self, message: str, blocks: list[Any]) -> Iterator[Output]:
        """Claude Code repeats each block in full after its deltas, so yield only blocks that had none."""
        yield from self._answer.retract()
        for block in blocks:
            match block:
                case {"type": "text", "text": str(text)} if (message, "text") not in self._streamed:
                    self._is_cut_off = False
                    yield from self._answer.add(message, text)
                case {"thinking": str(text)} if text and (message, "thinking") not in self._streamed:
                    yield Reasoning(text)
        self._answer.settle()

    def _tool_block(self, block: object) -> Iterator[Output]:
        match block:
            case {"type": "tool_use", "id": str(call_id)} if call_id in self._handed_over:
                pass
            case {"type": "tool_use", "id": str(call_id), "name": str(name), "input": dict(arguments)} if (
                name in self._functions
            ):
                self._calls[call_id] = ToolCall(call_id, self._functions[name], arguments)
                yield self._calls[call_id]
            case {"type": "tool_use", "id": str(call_id), "name": str(name), "input": dict(arguments)}:
                title = first_text(arguments, "description", "command", "file_path", "pattern", "url")
                self._calls[call_id] = ToolCall(call_id, name, arguments, title)
                yield self._calls[call_id]
                if name in SUBAGENT_TOOLS:
                    yield Handoff(first_text(arguments, "subagent_type") or "general-purpose")
            case {"type": "tool_result", "tool_use_id": str(call_id)} if call_id in self._handed_over:
                self._handed_over.remove(call_id)  # some gateways use an id again
            case {"type": "tool_result", "tool_use_id": str(call_id), **result} if call_id in self._calls:
                call, failed = self._calls.pop(call_id), bool(result.get("is_error"))
                yield ToolResult(call_id, call.name, content_text(result.get("content")), failed)
                if call.name in EDIT_TOOLS and not failed and (path := edited_path(call.arguments)):
                    yield File(path)

    def _result(self, line: Json) -> Iterator[Output]:
        yield from self.reconcile(line)
        yield from self.unreported_usage()
        if self._api_error == "max_output_tokens" or line.get("stop_reason") == "max_tokens":
            yield LengthLimit()
        elif line.get("is_error") is not False:  # an API error has the subtype "success"
            reason = first_text(line, "result") or content_text(line.get("errors")) or line.get("subtype")
            fix = f". {self._how_to_log_in}" if self._api_error == "authentication_failed" else ""
            message = f"Claude Code: {reason}{fix}"
            raise Refusal(message) if line.get("stop_reason") == "refusal" else failure(message)
        elif self._is_refused:  # Claude Code lets the model add a last word to a reply that was stopped
            yield Declined()
        elif self._is_cut_off:
            yield LengthLimit()
