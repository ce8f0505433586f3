"""Translates the lines that Claude Code prints during a turn into events."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from ..contract import AgentError
from ..events import (
    TOKEN_KINDS,
    File,
    Handoff,
    LengthLimit,
    Output,
    Reasoning,
    Retrying,
    ToolCall,
    ToolResult,
    Usage,
)
from ..process.answer_text import AnswerText
from ..reading.json_values import Json, content_text, count_in, first_text
from ..recovery import Refusal, failure

EDIT_TOOLS = ("Edit", "MultiEdit", "NotebookEdit", "Write")
SUBAGENT_TOOLS = ("Agent", "Task")

HOW_TO_LOG_IN = "Run `claude auth login` as the server's user, or set ANTHROPIC_API_KEY."


def edited_path(arguments: Json) -> str:
    return first_text(arguments, "file_path", "notebook_path")


class ClaudeTranslator:
    def __init__(
        self,
        answer: AnswerText,
        cost_so_far: float = 0.0,
        functions: Mapping[str, str] | None = None,
        how_to_log_in: str = HOW_TO_LOG_IN,
    ) -> None:
        """`functions` has the names of the operator's functions, by Claude Code's names for them."""
        self.finished = False
        #: The uuid of the session's newest message.
        self.last_message: str | None = None
        #: Claude Code reports cost as a running total for the session.
        self.cost_so_far = cost_so_far
        self._answer = answer
        self._functions = functions or {}
        self._how_to_log_in = how_to_log_in
        self._handed_over: set[str] = set()
        self._model: str | None = None
        self._streaming: str | None = None
        self._streamed: set[tuple[str | None, str]] = set()
        self._calls: dict[str, ToolCall] = {}
        self._api_error: object = None
        #: The input tokens of the request under way.
        self._open_usage = Usage()
        #: The tokens that have been reported. The `result` repeats them.
        self._reported = Usage()

    @property
    def position(self) -> Json | None:
        return {"message": self.last_message, "cost": self.cost_so_far} if self.last_message else None

    @property
    def is_between_calls(self) -> bool:
        return not (self._calls or self._handed_over)

    def unreported_usage(self) -> Iterator[Usage]:
        """The tokens that are known so far, for a turn that ends without a `result`."""
        if not self.finished and self._open_usage != Usage():
            yield replace(self._open_usage, model=self._model)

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
                for block in blocks:
                    yield from self._tool_block(block)
                if not from_subagent:
                    self.last_message = first_text(line, "uuid") or self.last_message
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
                yield from self._answer.add(self._streaming, text)
            case {"delta": {"type": "thinking_delta", "thinking": str(text)}} if text:
                self._streamed.add((self._streaming, "thinking"))
                yield Reasoning(text)
            case {"type": "message_start", "message": dict(message)}:
                self._streaming = str(message.get("id"))
                self._model = first_text(message, "model") or self._model
                # The count of output tokens is only a placeholder until the message has ended.
                self._open_usage = replace(_tokens(message.get("usage")), output=0)
            case {"type": "message_delta", "delta": {"stop_reason": str()}, "usage": usage}:
                # Reported now, so that a turn that is stopped or killed has all but its last request counted.
                ended = replace(self._open_usage, output=count_in(usage, "output_tokens"))
                self._reported, self._open_usage = self._reported + ended, Usage()
                if ended != Usage():
                    yield replace(ended, model=self._model)

    def _own_message(self, message: str, blocks: list[Any]) -> Iterator[Output]:
        """Claude Code repeats each block in full after its deltas, so yield only blocks that had none."""
        yield from self._answer.retract()
        for block in blocks:
            match block:
                case {"type": "text", "text": str(text)} if (message, "text") not in self._streamed:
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
        usage, total = line.get("usage"), line.get("total_cost_usd")
        cost = 0.0
        if isinstance(total, int | float) and total:
            # The total starts again from zero if the previous process died before saving it.
            cost = total - self.cost_so_far if total >= self.cost_so_far else total
            self.cost_so_far = total
        spent = _tokens(usage) + Usage(cost=cost)
        for kind in TOKEN_KINDS:
            setattr(spent, kind, max(0, getattr(spent, kind) - getattr(self._reported, kind)))
        spent += self._open_usage
        if spent != Usage():
            yield replace(spent, model=self._model)

        if self._api_error == "max_output_tokens" or line.get("stop_reason") == "max_tokens":
            yield LengthLimit()
        elif line.get("is_error") is not False:  # an API error has the subtype "success"
            reason = first_text(line, "result") or content_text(line.get("errors")) or line.get("subtype")
            fix = f". {self._how_to_log_in}" if self._api_error == "authentication_failed" else ""
            message = f"Claude Code: {reason}{fix}"
            raise Refusal(message) if line.get("stop_reason") == "refusal" else failure(message)


def _tokens(usage: object) -> Usage:
    return Usage(
        input=count_in(usage, "input_tokens"),
        output=count_in(usage, "output_tokens"),
        cache_read=count_in(usage, "cache_read_input_tokens"),
        cache_write=count_in(usage, "cache_creation_input_tokens"),
    )
