"""Offers a thread the operator's functions and MCP servers, as Codex's dynamic tools.

The MCP servers are connected to a second thread, which is never prompted. Given to the real one, they would
bring tools that read their resources unasked, and that cannot be turned off.
"""

import hashlib
import logging
import re
from collections.abc import Generator, Iterable
from contextlib import suppress

import orjson

from ..events import Output, ToolCall, ToolResult
from ..functions import NOT_AN_OBJECT, TOOL_NAME, as_object
from ..process.jsonrpc import RpcError
from ..process.mcp import call_result
from ..reading.json_values import Json, content_text, first_text, parse, table
from ..reading.numbers import parse_exactly, sendable, storable
from ..shaping import OWN_SERVER, McpServer
from ..turn import Permission
from .app_server import AppServer
from .options import project_trust

REASON_CHARACTERS = 300
TOO_LONG = "[The tool ran, but its result is too long to be shown: max_line_bytes]"

log = logging.getLogger(__name__)


class Tools:
    def __init__(self, server: AppServer) -> None:
        self._server = server
        server.process.parse, server.process.replace_long_line = _parse, _without_mcp_result
        #: The thread's `dynamicTools`. In a namespace, no name is taken for that of a built-in tool.
        self.declared: list[Json] = []
        self._mcp_thread = ""
        #: The server's name and the tool's own, by the namespace and the name that the model knows.
        self._mcp_tools: dict[tuple[str, str], tuple[str, str]] = {}

    def open(self, config: Json) -> None:
        """Connect to the MCP servers and declare every tool. `config` is Codex's."""
        shape = self._server.shape
        functions = (_tool(each.name, each.description, each.schema) for each in shape.toolbox)
        self._declare(OWN_SERVER, "This application's tools.", functions)
        if shape.mcp_servers:
            self._connect(table(config, "mcp_servers"))
        for server in sorted(shape.mcp_servers):
            namespace = f"mcp_{server}"  # Codex reserves names that begin with `mcp__`
            tools = []
            for tool in sorted(self._list(server), key=lambda tool: first_text(tool, "name")):
                name = _acceptable(own_name := first_text(tool, "name"))
                self._mcp_tools[namespace, name] = server, own_name
                tools.append(_tool(name, first_text(tool, "description"), table(tool, "inputSchema")))
            self._declare(namespace, f"The tools of {server}.", tools)

    def call(self, params: Json) -> Generator[Output, None, Json]:
        """Serve an `item/tool/call`."""
        call_id, name = first_text(params, "callId"), first_text(params, "tool")
        namespace = first_text(params, "namespace")
        arguments = {} if params.get("arguments") is None else as_object(params["arguments"])
        if target := self._mcp_tools.get((namespace, name)):
            reply = yield from self._call_mcp(call_id, *target, arguments)
        elif namespace == OWN_SERVER:
            result = yield from self._server.call_function(call_id, name, arguments)
            reply = tool_reply(result.output, failed=result.failed)
        else:
            reply = tool_reply(f"There is no tool named {name}.", failed=True)
        if reply["success"] and self._server.turn.cancel.requested:  # the interrupt goes before this reply
            self._server.has_lost_result = True
        return reply

    def _declare(self, namespace: str, description: str, tools: Iterable[Json]) -> None:
        if listed := list(tools):
            group = {"type": "namespace", "name": namespace, "description": description, "tools": listed}
            self.declared.append(group)

    def _connect(self, own_servers: Iterable[str]) -> None:
        turn, servers = self._server.turn, self._server.shape.mcp_servers
        config = {
            **project_trust(turn, trusted=False),
            **{f"features.{name}": False for name in ("apps", "plugins", "hooks", "shell_snapshot")},
            "mcp_servers": {name: {"enabled": False} for name in own_servers}
            | {_entry_name(name): _entry(server) for name, server in servers.items()},
        }
        # With `never`, Codex itself declines a server's forms.
        options = {"ephemeral": True, "approvalPolicy": "never", "sandbox": "read-only", "config": config}
        started = self._server.call("thread/start", {"cwd": str(turn.workspace), **options})
        self._mcp_thread = first_text(started.get("thread"), "id")

    def _list(self, server: str) -> list[Json]:
        name = _entry_name(server)
        query = {"threadId": self._mcp_thread, "serverName": name, "detail": "toolsAndAuthOnly"}
        statuses = self._server.call("mcpServerStatus/list", query).get("data") or []
        status: Json = next((each for each in statuses if first_text(each, "name") == name), {})
        if not (tools := table(status, "tools")):
            # A URL may hold a token.
            reason = re.sub(r"https?://[^\s)]+", "...", first_text(status, "toolsError"))
            log.warning(
                "The MCP server %s gave Codex no tools: %s",
                server,
                reason[-REASON_CHARACTERS:] or "it lists none",
            )
        return list(tools.values())

    def _call_mcp(
        self, call_id: str, server: str, tool: str, arguments: Json | None
    ) -> Generator[Output, None, Json]:
        turn, name = self._server.turn, f"mcp__{server}__{tool}"
        yield ToolCall(call_id, name, shown := storable(arguments or {}))
        if arguments is None:
            result = _failure(NOT_AN_OBJECT)
        elif not turn.approve(Permission(call_id, name, "other", [name], shown)):
            result = _failure(turn.denial(call_id))
        else:
            target = {"threadId": self._mcp_thread, "server": _entry_name(server), "tool": tool}
            request = {**target, "arguments": sendable(arguments)}  # Codex refuses integers past 64 bits
            try:
                result = self._server.call_aside("mcpServer/tool/call", request)
            except RpcError as error:
                log.warning("The MCP server %s did not answer a call of %s", server, tool)
                result = _failure(turn.describe_error(error))
        output, failed = turn.cut(_result_text(result)), bool(result.get("isError"))
        yield ToolResult(call_id, name, output, failed)
        reply = tool_reply(output, failed=failed)
        for block in result.get("content") or []:
            match block:
                case {"type": "image", "mimeType": str(kind), "data": str(data)}:
                    image = {"type": "inputImage", "imageUrl": f"data:{kind};base64,{data}"}
                    reply["contentItems"].append(image)
        return reply


def tool_reply(text: str, *, failed: bool) -> Json:
    """The model is shown only the text, so that has to say that a call failed."""
    told = f"The call failed. {text}" if failed else text
    return {"success": not failed, "contentItems": [{"type": "inputText", "text": told}]}


def _parse(line: bytes) -> Json | None:
    """Codex keeps every digit of a tool's arguments and of an MCP server's result."""
    match message := parse(line):
        case {"method": "item/tool/call"} | {"result": {"structuredContent": dict() | list()}}:
            with suppress(ValueError):
                message = parse_exactly(line)
    return message


def _without_mcp_result(start: bytearray) -> bytes | None:
    """Codex passes on an MCP server's result as one line, whatever its size."""
    if found := re.match(rb'\{"id":(\d+),"result":\{"content":', start):
        return orjson.dumps({"id": int(found[1]), "result": call_result(TOO_LONG, failed=False)})
    return None


def _tool(name: str, description: str, schema: Json) -> Json:
    schema = {"type": "object", "properties": {}} | schema
    return {"type": "function", "name": name, "description": description, "inputSchema": schema}


def _acceptable(name: str) -> str:
    """MCP allows names that the model's API does not."""
    if TOOL_NAME.fullmatch(name):
        return name
    return f"{re.sub('[^A-Za-z0-9_-]', '_', name)[:55]}_{hashlib.sha256(name.encode()).hexdigest()[:8]}"


def _entry_name(server: str) -> str:
    """Codex would merge an entry with the account's of the same name, and mix their headers."""
    return f"{OWN_SERVER}_{server}"


def _entry(server: McpServer) -> Json:
    if server.url:
        return {"url": server.url, "http_headers": server.headers}
    return {"command": server.command, "args": server.args, "env": server.env}


def _failure(text: str) -> Json:
    return call_result(text, failed=True)


def _result_text(result: Json) -> str:
    texts = (
        content_text(block) or first_text(block.get("resource"), "text", "uri") or first_text(block, "uri")
        for block in result.get("content") or []
        if isinstance(block, dict)
    )
    structured = sendable(result.get("structuredContent"))
    return "\n".join(filter(None, texts)) or ("" if structured is None else orjson.dumps(structured).decode())
