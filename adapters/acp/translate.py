"""Translates an Agent Client Protocol agent's session updates into events."""

import re
from collections.abc import Container, Iterator
from dataclasses import dataclass, field

from ..contract import AgentError
from ..events import File, LengthLimit, Output, Reasoning, ToolCall, ToolResult, Usage
from ..process.answer_text import AnswerText
from ..reading.json_values import Json, content_text, count_in, first_text, table
from ..recovery import Refusal
from ..shaping import OWN_SERVER
from .usage import reported

#: Each agent has its own title for a tool of our MCP server. opencode's is `turnwire_NAME`.
_FUNCTION_TITLES = [
    re.compile(rf"mcp__{OWN_SERVER}__(.+)"),
    re.compile(rf"(?:Tool: |mcp\.)?{OWN_SERVER}[_/.](.+)"),
    re.compile(rf"(.+) \({OWN_SERVER} MCP Server\)"),
]


@dataclass
class Tool:
    """A tool call, which an agent describes a few fields at a time."""

    call_id: str
    name: str
    fields: Json = field(default_factory=dict)
    announced: bool = False
    ended: bool = False
    #: The operator's function that it calls, if any. Such a call is reported and approved when it reaches us.
    function: str | None = None
    approved: set[tuple[str, str]] = field(default_factory=set)

    @property
    def arguments(self) -> Json:
        arguments = self.fields.get("rawInput")
        return arguments if isinstance(arguments, dict) else {}

    @property
    def paths(self) -> list[str]:
        """The files that the call names, as locations, as diffs or in its arguments."""
        places = [self.fields.get("locations"), self.fields.get("content"), self.arguments.get("files")]
        entries = [entry for place in places if isinstance(place, list) for entry in place]
        keys = "path", "filePath", "file_path", "movePath"
        paths = (first_text(entry, key) for entry in [*entries, self.arguments] for key in keys)
        return list(dict.fromkeys(filter(None, paths)))


@dataclass
class Meter:
    """What an agent reports about its whole session, and so what one turn hands on to the next."""

    model: str | None = None
    #: The session's running total in US dollars. It is None for a resumed session whose total was not stored.
    cost: float | None = 0.0

    @property
    def saved(self) -> Json:
        """What the session's state has to keep for the next process."""
        return {"cost": self.cost} if self.cost else {}

    def read_model(self, fields: Json) -> None:
        self.model = first_text(fields.get("models"), "currentModelId") or self.model
        options = fields.get("configOptions")
        for option in options if isinstance(options, list) else []:
            if "model" in (first_text(option, "id"), first_text(option, "category")):
                self.model = first_text(option, "currentValue") or self.model
                return

    def advance(self, total: float) -> float:
        """What was spent since the last total. Some agents start again from zero in a new process."""
        before, self.cost = total if self.cost is None else self.cost, total
        return total - before if total >= before else total


class AcpTranslator:
    def __init__(
        self, answer: AnswerText, meter: Meter | None = None, functions: Container[str] = ()
    ) -> None:
        self.tools: dict[str, Tool] = {}
        self._answer = answer
        self._meter = meter or Meter()
        self._functions = functions
        self._function_calls = 0
        self._silent = True
        #: Why the last model call ended, for an agent that reports each call.
        self._finish: str | None = None

    def note_function_call(self) -> None:
        """An agent need not announce the call."""
        self._silent = False
        self._function_calls += 1

    def allow_silence(self) -> None:
        self._silent = False

    def update(self, update: object) -> Iterator[Output]:
        match update:
            case {"sessionUpdate": "agent_message_chunk", "content": content, **chunk}:
                self._silent = False
                # Without message ids, only a tool call separates one message from the next.
                message = chunk.get("messageId") or len(self.tools) + self._function_calls
                yield from self._answer.add(message, content_text(content))
                self._answer.settle()
            case {"sessionUpdate": "agent_thought_chunk", "content": {"text": str(text)}} if text:
                self._silent = False
                yield Reasoning(text)
            case {"sessionUpdate": "tool_call" | "tool_call_update"} if isinstance(update, dict):
                yield from self.tool(update)
            case {"sessionUpdate": "config_option_update"} if isinstance(update, dict):
                self._meter.read_model(update)
            case {
                "sessionUpdate": "usage_update",
                "cost": {"amount": int() | float() as total, "currency": "USD"},
            }:
                if cost := self._meter.advance(total):
                    yield Usage(cost=cost, model=self._meter.model)

    def tool(self, fields: Json, *, asking: bool = False) -> Iterator[Output]:
        """Merge new fields into a tool call. The call is announced once its arguments are known."""
        self._silent = False
        call_id = first_text(fields, "toolCallId")
        if self._is_new(call_id, fields, asking):
            self.tools.pop(call_id, None)
        # The protocol has no field for a tool's name; the first title is the nearest thing.
        tool = self.tools.setdefault(call_id, Tool(call_id, first_text(fields, "title", "kind") or "tool"))
        tool.fields |= {
            key: value
            for key, value in fields.items()
            # opencode's request for permission to call an MCP tool has an empty `rawInput`.
            if value is not None and (key, value) not in (("kind", "other"), ("rawInput", {}))
        }
        # The model chooses the title of a command or an edit, so a title counts only for a call of no kind.
        tool.function = None if "kind" in tool.fields else self._function_named(tool.name)
        status = tool.fields.get("status", "pending")
        if not tool.announced and (asking or status != "pending"):
            tool.announced = True
            if not tool.function:
                yield ToolCall(call_id, tool.name, tool.arguments, first_text(tool.fields, "title"))
        if not tool.ended and status in ("completed", "failed"):
            tool.ended = True
            output = content_text(tool.fields.get("content")) or content_text(tool.fields.get("rawOutput"))
            if tool.function:
                return
            yield ToolResult(call_id, tool.name, output, failed=status == "failed")
            if status == "completed" and tool.fields.get("kind") == "edit":
                yield from map(File, tool.paths)

    def _is_new(self, call_id: str, fields: Json, asking: bool) -> bool:
        """Some gateways use an id again. What was allowed for one call must not pass to the next."""
        if (known := self.tools.get(call_id)) is None:
            return True
        if known.ended:
            return asking or fields.get("status") in ("pending", "in_progress")
        title = first_text(fields, "title")
        return bool(asking and known.function and title and self._function_named(title) != known.function)

    def _function_named(self, title: str) -> str | None:
        matches = (pattern.fullmatch(title) for pattern in _FUNCTION_TITLES)
        return next((match[1] for match in matches if match and match[1] in self._functions), None)

    def step(self, step: Json, *, is_own: bool) -> Usage:
        """One model call of opencode's, or of a sub-agent. Over ACP it reports only the last one."""
        if is_own:
            self._finish = first_text(step, "reason")
        tokens = table(step, "tokens")
        return Usage(
            input=count_in(tokens, "input"),
            output=count_in(tokens, "output") + count_in(tokens, "reasoning"),
            reasoning=count_in(tokens, "reasoning"),
            cache_read=count_in(tokens.get("cache"), "read"),
            cache_write=count_in(tokens.get("cache"), "write"),
            model=self._meter.model,
        )

    def result(self, result: Json, agent: str) -> Iterator[Output]:
        # Some agents count no tokens, but the model's name is still worth reporting.
        if self._finish is None and ((usage := result.get("usage")) or self._meter.model):
            yield reported(usage, self._meter.model)
        match result.get("stopReason"):
            case "max_tokens" | "max_turn_requests":
                yield LengthLimit()
            case "end_turn" if self._finish == "length":
                yield LengthLimit()
            case "end_turn" if self._silent:  # how some agents report that their model failed
                raise AgentError(f"{agent} ended the turn without an answer. Its own log may say why.")
            case "end_turn":
                pass
            case "refusal":
                raise Refusal(f"{agent}'s model declined to go on (refusal).")
            case reason:
                raise AgentError(f"{agent} stopped before it had finished ({reason}).")
