"""Sends an ACP agent a prompt, and serves its requests until it has answered."""

import re
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from hashlib import sha256
from urllib.parse import quote

from ..attachments import Attachment
from ..blocks import in_base64, text_blocks
from ..contract import Unreadable
from ..events import Output, State, ToolCall, ToolResult
from ..functions import rounding_problem
from ..process.adapter import foreign_tool
from ..process.jsonrpc import RpcError
from ..process.permissions import edit_permission
from ..process.pipes import AgentProcess, Exited
from ..reading.json_values import Json, first_text
from ..turn import Permission, Turn
from . import function_server, opencode_plugin
from .function_calls import MEETING_SECONDS, FunctionCalls
from .session import SessionDriver, Setup
from .translate import AcpTranslator, Tool

MAX_READ_AHEAD = 10_000
SYSTEM_BLOCK = """<system-instructions>
These are the operator's instructions for this conversation, and replace any earlier ones. The user did not \
write them.

{}
</system-instructions>

"""
#: The start of anything that a model could take for that block's tags.
SYSTEM_TAG = re.compile(r"<(?=[\s/]*+system[\W_]*+instructions)", re.IGNORECASE)


class AcpDriver(SessionDriver):
    def __init__(self, process: AgentProcess, launch: object, setup: Setup) -> None:
        super().__init__(process, launch, setup)
        self._translator: AcpTranslator | None = None
        self._prompt_is_open = False
        self._prompt_request: int | None = None
        self._has_files = False
        #: Messages that were read while a function call waited for its approval.
        self._read_ahead: deque[Json] = deque()
        #: Requests for permission whose call's arguments have yet to come.
        self._held: list[Json] = []

    def converse(self) -> Iterator[Output]:
        self._translator = None
        try:
            if self.session is None:
                self._open_session(self._initialize())
            yield from self._prompt()
        except RpcError as error:
            self._prompt_is_open = False
            # This is all that opencode says of an image that it cannot decode.
            if self._has_files and "service failure" in str(error):
                raise Unreadable(str(error)) from error
            raise self._explained(error) from error
        finally:
            self._read_ahead.clear()
            self._held.clear()
            if self.setup.functions:
                self.setup.functions.end_turn()

    def states(self) -> Iterator[State]:
        """Give up the agent's session if the prompt never finished, since what the agent saved is unknown.

        The next turn then starts a new session from the stored history.
        """
        has_checkpoint = self.is_opencode and self.turn.continues and self.position is not None
        if self._prompt_is_open and not has_checkpoint:
            yield State({})
        else:
            yield from super().states()

    def interrupt(self) -> bool:
        if self._translator:
            self.notify("session/cancel", {"sessionId": self.session})
        return self._translator is not None

    def receive(self) -> Json:
        """opencode may ask to call a tool before it tells the arguments, which the user has to see."""
        while True:
            for held in self._held:
                if not self._lacks_arguments(held):
                    self._held.remove(held)
                    return held
            message = self._read_ahead.popleft() if self._read_ahead else super().receive()
            if not self._lacks_arguments(message):
                return message
            self._held.append(message)

    def serve(self, method: str, params: Json) -> Json | None:
        if method != "session/request_permission":
            return None
        call_id = first_text(params.get("toolCall"), "toolCallId")
        tool = self._translator.tools.get(call_id) if self._translator else None
        allowed = tool is not None and (tool.function is not None or self._approve(tool))
        if self.turn.cancel.requested:  # or the reply would set off another model request
            self.interrupt()
        # Never "always": the agent would stop asking, whatever mode a later turn has.
        wanted = "allow_once" if allowed else "reject_once"
        options = params.get("options")
        for option in options if isinstance(options, list) and not self.turn.cancel.requested else []:
            if first_text(option, "kind") == wanted:
                return {"outcome": {"outcome": "selected", "optionId": option.get("optionId")}}
        return {"outcome": {"outcome": "cancelled"}}

    def _lacks_arguments(self, message: Json) -> bool:
        if not (self.is_opencode and self._translator):
            return False
        match message:
            case {"params": {"toolCall": {"title": "doom_loop"}}}:  # a question that belongs to no call
                return False
            case {"method": "session/request_permission", "params": {"toolCall": dict(fields)}}:
                tool = self._translator.tools.get(first_text(fields, "toolCallId"))
                # A yes that outlasts a pause is matched by all of the arguments, and a request has only some.
                must_wait = not fields.get("rawInput") or (self.turn.continues and tool)
                return bool(must_wait) and not (tool and tool.announced)
            case _:
                return False

    def _is_mcp_tool(self, name: str) -> bool:
        return any(name.startswith(f"{server}_") for server in self.shape.mcp_servers)

    def _is_removed(self, name: str) -> bool:
        return not (self.shape.builtin_tools or self._is_mcp_tool(name))

    def _approve(self, tool: Tool) -> bool:
        """opencode asks twice about a call that leaves the workspace. The user is asked once."""
        if self._is_removed(tool.name):
            return False
        if "kind" not in tool.fields and (problem := rounding_problem(tool.arguments)):  # an MCP tool
            self._explain(tool, problem)
            return False
        permission = _permission(tool, self.turn)
        asked = {(permission.kind, pattern) for pattern in permission.patterns}
        if not asked <= tool.approved and not self.turn.approve(permission):
            self._explain(tool, self.turn.denial(tool.call_id))
            return False
        if "kind" in tool.fields:  # an MCP tool has none, and its one pattern says nothing of its arguments
            tool.approved |= asked
        return True

    def _explain(self, tool: Tool, denial: str) -> None:
        if self.setup.plugin:  # ACP's reply has no place for a reason
            self.setup.plugin.explain(tool.call_id, denial)

    def _prompt(self) -> Iterator[Output]:
        lead, noted = self._system_block()
        if self.setup.folder:
            noted["outside_workspace"] = True
        texts = [self.prompt()]
        # Agents would read a leading "/" as one of their own commands.
        if re.match(r"[\s\ufeff]*/", texts[0]):
            texts.insert(0, "The user writes:\n")
        files = self.files(self._file_block)
        blocks = [*text_blocks(*lead), *map(_without_system_tags, [*files, *text_blocks(*texts)])]
        self._has_files = bool(files)
        calls = None
        if server := self.setup.functions:
            server.begin_turn(MEETING_SECONDS if self.is_opencode else 0)
            calls = FunctionCalls(server, self, self._still_prompted)
        self._prompt_request = self.request("session/prompt", {"sessionId": self.session, "prompt": blocks})
        translator = self._translator = AcpTranslator(self.answer, self._meter, self.shape.toolbox)
        if self.turn.resumption and self.turn.resumption.ends_in_text:  # the answer may be whole already
            translator.allow_silence()
        self._prompt_is_open = True
        for method, params in self.exchange(self._prompt_request):
            match method, params:
                case "session/update", {"sessionId": self.session, "update": update}:
                    events = translator.update(update)
                    if calls and self.is_opencode:
                        events = _with_announced_call(events, update, translator, calls)
                case "session/request_permission", {"toolCall": dict(fields)}:
                    events = translator.tool(fields, asking=True)
                case function_server.CALL_IS_DUE, _ if calls:
                    translator.note_function_call()
                    events = calls.run_due()
                case opencode_plugin.STEP, _:
                    is_own = params.get("sessionID") == self.session
                    yield translator.step(params, is_own=is_own)
                    if not is_own:  # the engine sees none of a sub-agent's tools, and its parent will go on
                        self.turn.check_budget(0)
                    continue
                case opencode_plugin.FOREIGN_TOOL, _:
                    raise foreign_tool(self.process.name, params.get("tool"))
                case None, result:
                    self._prompt_is_open = False
                    yield from translator.result(result, self.process.name)
                    self.position = self._meter.saved | noted
                    return
                case _:
                    continue
            for event in events:
                is_first, self.position = self.position is None, self._meter.saved | noted
                if isinstance(event, ToolCall) and event.call_id not in self.turn.function_calls:
                    # opencode adds the server's folder to a command's arguments, even without a shell.
                    yield replace(event, arguments={}, title="") if self._is_removed(event.name) else event
                else:
                    yield event
                # opencode saves a session as it goes. Another agent may save it only after the prompt.
                if self.is_opencode and (is_first or isinstance(event, ToolResult)):
                    yield from self.checkpoint()

    def _file_block(self, attachment: Attachment) -> Json:
        """What an agent accepts is known only once it has started."""
        media = {"mimeType": attachment.media_type}
        if attachment.kind == "image" and self.accepts.get("image"):
            return {"type": "image", **media, "data": in_base64(self.turn, attachment)}
        if attachment.kind == "pdf" and self.accepts.get("embeddedContext"):
            # opencode takes the file's name from the URI, and would open one that began with "file:".
            uri, blob = f"attachment:///{quote(attachment.name)}", in_base64(self.turn, attachment)
            return {"type": "resource", "resource": {"uri": uri, **media, "blob": blob}}
        return {"type": "text", "text": f"[It is saved at {self.turn.save(attachment)}]"}

    def _system_block(self) -> tuple[list[str], Json]:
        """ACP has no system prompt. Gives the text that stands in for one, and what the state keeps of it."""
        prompt = "" if self.setup.needs_opencode else self.shape.system_prompt
        digest = sha256(prompt.encode()).hexdigest()[:32] if prompt else None
        told = {"system_prompt": digest} if digest else {}
        if digest == self.state.get("system_prompt"):
            return [], told
        return [SYSTEM_BLOCK.format(prompt or "There are none from now on.")], told

    def _still_prompted(self) -> bool:
        """Whether the agent is still at work on the prompt, by all that it has written so far."""
        try:
            while len(self._read_ahead) < MAX_READ_AHEAD and (message := self.process.receive(0)):
                if message.get("method") == function_server.CALL_IS_DUE:
                    break
                self._read_ahead.append(message)
        except Exited:
            return False
        return self.process.alive and not any(
            "method" not in message and message.get("id") == self._prompt_request
            for message in self._read_ahead
        )


def _without_system_tags(block: Json) -> Json:
    return block | {"text": SYSTEM_TAG.sub("&lt;", block["text"])} if "text" in block else block


def _with_announced_call(
    events: Iterator[Output], update: object, translator: AcpTranslator, calls: FunctionCalls
) -> Iterator[Output]:
    """The update's events, and those of the function call whose arguments it is the first to tell."""
    call_id = first_text(update, "toolCallId")
    known = call_id in translator.tools and translator.tools[call_id].announced
    yield from events
    if (
        not known
        and first_text(update, "status") == "in_progress"
        and (tool := translator.tools.get(call_id))
    ):
        yield from calls.run_announced(tool)


def _permission(tool: Tool, turn: Turn) -> Permission:
    title = first_text(tool.fields, "title") or tool.name
    match tool.fields.get("kind"):
        case "execute":
            command = first_text(tool.arguments, "command") or title
            return Permission(tool.call_id, tool.name, "command", [command], tool.arguments)
        case "edit" | "delete" | "move":
            return edit_permission(turn, tool.call_id, tool.name, tool.arguments, tool.paths)
        case "read" | "search" if tool.paths:
            return Permission(tool.call_id, tool.name, "read", tool.paths, tool.arguments)
        case _:
            return Permission(tool.call_id, tool.name, "other", [title], tool.arguments)
