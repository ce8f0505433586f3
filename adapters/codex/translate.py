"""Translates the notifications that Codex's app-server sends during a turn into events."""

import os
import pwd
import re
import shlex
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

from ..contract import AgentError
from ..events import Declined, File, Handoff, LengthLimit, Output, Reasoning, Retrying, ToolCall, ToolResult
from ..process.answer_text import AnswerText
from ..reading.json_values import Json, content_text, first_text, parse
from ..recovery import Refusal, failure
from .usage import Totals

HOW_TO_LOG_IN = "Run `codex login` as the server's user, or set the key that its config.toml names."
STILL_RUNNING = "Still running when the turn ended."

_WAIT = re.compile(r"try again in (\d+(?:\.\d+)?) ?(ms|s)")


def command_arguments(item: Json) -> Json:
    """A command as the model wrote it, without the system shell that Codex wraps it in."""
    command = first_text(item, "command")
    with suppress(ValueError):
        match shlex.split(command):
            case [shell, "-c" | "-lc", script] if _is_known_shell(shell):
                command = script
    return {key: value for key, value in (("command", command), ("cwd", item.get("cwd"))) if value}


def _is_known_shell(path: str) -> bool:
    """The model may name any program as its shell, so only the system's and the account's own count."""
    folder, _, name = path.rpartition("/")
    if name not in ("sh", "bash", "zsh"):
        return False
    with suppress(KeyError):  # a container may run under a user id that has no account
        return path == name or folder in ("/bin", "/usr/bin") or path == pwd.getpwuid(os.getuid()).pw_shell
    return False


def changed_paths(arguments: Json) -> list[str]:
    """Every path that a patch touches, the target of a move included."""
    changes = arguments.get("changes")
    return [
        path
        for change in (changes if isinstance(changes, list) else [])
        if isinstance(change, dict)
        for path in (first_text(change, "path"), first_text(change.get("kind"), "move_path"))
        if path
    ]


class CodexTranslator:
    def __init__(
        self, answer: AnswerText, thread: str | None, model: str | None, totals: Totals | None = None
    ) -> None:
        self.finished = False
        #: Whether the model's last reply has left anything that Codex kept.
        self.has_replied = False
        #: The tool calls that have no result yet.
        self.calls: dict[str, ToolCall] = {}
        #: Set by `turn/started`. The turn cannot be interrupted before that.
        self.turn_id: str | None = None
        self._totals = totals or Totals()
        #: The turn that each thread is running.
        self._running: dict[str, str] = {}
        self._answer = answer
        self._thread = thread
        self._model = model
        self._streamed: set[str] = set()
        self._summary: object = None

    def translate(self, method: str, params: Json) -> Iterator[Output]:
        # A sub-agent runs in a thread of its own. Its tool calls are shown, but its text is not.
        match method, params:
            case "item/started", {"item": {"type": "agentMessage"}, "threadId": self._thread}:
                self.has_replied = False
            case "item/started", {"item": {"id": str()} as item}:
                yield from self._tool_started(item)
            case "item/completed", {"item": {"id": str(call_id)} as item} if call_id in self.calls:
                yield from self._tool_completed(self.calls.pop(call_id), item)
            case "turn/started", {"threadId": str(thread), "turn": {"id": str(turn_id)}}:
                self._running[thread] = turn_id
                self.turn_id = self._running.get(self._thread or "", self.turn_id)
            case "thread/tokenUsage/updated", {"threadId": str(thread)}:
                usage = self._totals.advance(params)
                if usage.tokens and params.get("turnId") == self._running.get(thread):
                    yield replace(usage, model=self._model) if thread == self._thread else usage
            case "turn/completed", {"threadId": str(thread), "turn": dict(turn)}:
                self._running.pop(thread, None)
                if thread == self._thread:
                    yield from self._ending(turn)
                # A sub-agent that was left running would have nobody to count its tokens or to ask.
                self.finished = self.turn_id is not None and not self._running
                if self.finished:  # a command, such as a development server, may go on
                    yield from (
                        ToolResult(each.call_id, each.name, STILL_RUNNING) for each in self.calls.values()
                    )
            case _ if params.get("threadId") == self._thread:
                yield from self._own(method, params)

    def break_for_call(self) -> Iterator[Output]:
        """What has to come before a tool call's events."""
        self._summary, self.has_replied = None, True
        yield from self._answer.retract()

    def _own(self, method: str, params: Json) -> Iterator[Output]:
        match method, params:
            case "item/agentMessage/delta", {"itemId": str(item), "delta": str(text)}:
                self._streamed.add(item)
                yield from self._answer.add(item, text)
            case "item/reasoning/summaryTextDelta" | "item/reasoning/textDelta", {"delta": str(text)}:
                summary = params.get("itemId"), params.get("summaryIndex")
                yield Reasoning(text if self._summary in (None, summary) else "\n\n" + text)
                self._summary = summary
            case "item/completed", {"item": {"type": "agentMessage", "id": str(item), "text": str(text)}}:
                self.has_replied = True
                if item not in self._streamed:
                    yield from self._answer.add(item, text)
                self._answer.settle()
            case "error", {"willRetry": True}:
                self._answer.abandon()
                # Codex does not say how long it will wait, unless the wait is part of the model's error.
                if wait := _WAIT.search(first_text(params.get("error"), "additionalDetails")):
                    yield Retrying(float(wait[1]) / (1000 if wait[2] == "ms" else 1))

    def _tool_started(self, item: Json) -> Iterator[Output]:
        match item:
            case {"type": "commandExecution", "command": str()}:
                arguments = command_arguments(item)
                call = ToolCall(item["id"], "shell", arguments, first_text(arguments, "command"))
            case {"type": "fileChange", "changes": list(changes)}:
                title = ", ".join(changed_paths(item))
                call = ToolCall(item["id"], "apply_patch", {"changes": changes}, title)
            case {"type": "mcpToolCall", "server": server, "tool": tool, "arguments": arguments}:
                arguments = arguments if isinstance(arguments, dict) else {}
                call = ToolCall(item["id"], f"mcp__{server}__{tool}", arguments)
            case {"type": "collabAgentToolCall", "tool": str(tool)}:
                call = ToolCall(item["id"], tool, {"prompt": item.get("prompt")})
            case {"type": "webSearch", "query": str(query)}:
                call = ToolCall(item["id"], "web_search", {"query": query}, query)
            case {"type": "imageView", "path": str(path)}:
                call = ToolCall(item["id"], "view_image", {"path": path}, path)
            case {"type": "subAgentActivity", "kind": "started"}:
                yield Handoff(first_text(item, "agentPath").rpartition("/")[2] or "sub-agent")
                return
            case _:
                return
        self.calls[call.call_id] = call
        yield from self.break_for_call()
        yield call
        if call.name == "spawnAgent":
            yield Handoff("sub-agent")

    def _tool_completed(self, call: ToolCall, item: Json) -> Iterator[Output]:
        status = item.get("status", "completed")
        failed = status != "completed" or bool(item.get("exitCode"))
        output = (
            first_text(item, "aggregatedOutput")
            or content_text(item.get("result"))
            or first_text(item.get("error"), "message")
            or ("The call was refused." if status == "declined" else "")
        )
        yield ToolResult(call.call_id, call.name, output, failed)
        if call.name == "apply_patch" and not failed:
            for change in call.arguments["changes"]:
                match change:
                    case {"kind": {"move_path": str(path)}} | {
                        "kind": {"type": "add" | "update"},
                        "path": str(path),
                    }:
                        yield File(path)

    def _ending(self, turn: Json) -> Iterator[Output]:
        if turn.get("status") == "completed":
            if not self.has_replied:  # Codex drops a message that holds a refusal, and reports success
                yield Declined()
            return
        reason = first_text(turn.get("error"), "message") or f"the turn ended as {turn.get('status')}"
        if body := parse(reason.encode()):  # for a refused request, the message is the whole response body
            reason = first_text(body.get("error"), "message") or reason
        if "max_output_tokens" in reason:
            yield LengthLimit()
        elif "401 Unauthorized" in reason or "Missing environment variable" in reason:
            raise AgentError(f"Codex: {reason.rstrip('.')}. {HOW_TO_LOG_IN}")
        elif first_text(turn.get("error"), "codexErrorInfo").endswith(("Policy", "PolicyViolation")):
            raise Refusal(f"Codex: {reason}")
        else:
            raise failure(f"Codex: {reason}")
