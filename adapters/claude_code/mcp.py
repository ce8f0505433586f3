"""The operator's functions and MCP servers, as Claude Code takes them.

The functions are the tools of an MCP server of ours, whose messages travel inside control requests.
"""

import re
import secrets
from collections.abc import Mapping
from typing import Any, NamedTuple

from ..functions import FunctionResult, Toolbox
from ..process.mcp import answer, call_result
from ..reading.json_values import Json, first_text
from ..reading.numbers import from_doubles
from ..shaping import OWN_SERVER, McpServer, Shape

#: The most that Claude Code can be told to accept. It saves a longer result to a file, for its Read tool.
RESULT_CHARACTERS = 500_000
CUT = "\n[The result is too long, and the rest is left out.]"
#: The longest wait that a JavaScript timer takes, 24 days. It includes the wait for an approval.
CALL_MILLISECONDS = 2**31 - 1

#: Claude Code does not offer the model a tool that has a parameter with any other name.
PARAMETER_NAME = re.compile(r"[A-Za-z0-9_.-]{1,64}")

_DOLLAR = "TURNWIRE_DOLLAR"
_TOOL_META = {"anthropic/alwaysLoad": True, "anthropic/maxResultSizeChars": RESULT_CHARACTERS}


class Call(NamedTuple):
    """A `tools/call` to our server."""

    message_id: object
    call_id: str
    name: str
    arguments: object

    def reply(self, result: FunctionResult) -> Json:
        return _response(self.message_id, result=call_result(_fitted(result.output), failed=result.failed))


def check_names(toolbox: Toolbox) -> None:
    for function in toolbox:
        for name in function.schema["properties"]:
            if not PARAMETER_NAME.fullmatch(name):
                raise ValueError(
                    f"{function.name} cannot be a tool: Claude Code needs its parameter {name} to have a name"
                    " of at most 64 ASCII letters, digits and underscores"
                )


def variables(shape: Shape) -> dict[str, str]:
    if not (shape.toolbox or shape.mcp_servers):
        return {}
    # The debug logs would keep the text of failed calls. Descriptions are cut at 4,096 characters by default.
    longest = max([4096, *(2 * len(function.description) for function in shape.toolbox)])
    return {
        _DOLLAR: "$",
        "CLAUDE_CODE_SKIP_MCP_DEBUG_LOG_FILES": "1",
        "CLAUDE_CODE_MAX_MCP_DESCRIPTION_LENGTH": str(longest),
    }


def own_server(toolbox: Toolbox) -> Json:
    """The fields of `initialize` that announce our server."""
    if not toolbox:
        return {}
    limits = {OWN_SERVER: {"timeout": CALL_MILLISECONDS}}
    return {"sdkMcpServers": [OWN_SERVER], "sdkMcpServerConfigs": limits}


def servers(shape: Shape) -> Json:
    """The whole set for `mcp_set_servers`, which would drop our own server if it were left out."""
    own = {OWN_SERVER: {"type": "sdk", "name": OWN_SERVER, "timeout": CALL_MILLISECONDS}}
    others = {name: _entry(server) for name, server in shape.mcp_servers.items()}
    return others | own if shape.toolbox else others


def function_names(toolbox: Toolbox) -> dict[str, str]:
    """Each function's name, by the name under which the model calls it."""
    return {f"mcp__{OWN_SERVER}__{function.name}": function.name for function in toolbox}


def is_own_server(request: Mapping[Any, object], init: Json) -> bool:
    """Whether a `can_use_tool` is for our server. A user's or a project's may have the same name."""
    if "mcp_server" in request:
        return first_text(request["mcp_server"], "source") == "sdk"
    # Older versions do not say, but list both servers at the start of a turn.
    names = [first_text(server, "name") for server in init.get("mcp_servers") or ()]
    return [name for name in names if name.startswith(OWN_SERVER)] == [OWN_SERVER]


def function_call(line: Json) -> Call | None:
    match line.get("request"):
        case {"subtype": "mcp_message", "message": {"method": "tools/call", "params": dict(call)} as message}:
            call_id = first_text(call.get("_meta"), "claudecode/toolUseId") or f"call_{secrets.token_hex(8)}"
            arguments = from_doubles(call.get("arguments", {}))
            return Call(message.get("id"), call_id, first_text(call, "name"), arguments)
    return None


def reply(message: Json, toolbox: Toolbox) -> Json:
    """The reply to any message but a call. Claude Code waits for one to a notification too."""
    outcome = answer(message, toolbox, _meta=_TOOL_META) if "id" in message else {"result": {}}
    return _response(message.get("id", 0), **outcome)


def _response(message_id: object, **outcome: Json) -> Json:
    return {"mcp_response": {"jsonrpc": "2.0", "id": message_id, **outcome}}


def _entry(server: McpServer) -> Json:
    if not server.url:
        return {"type": "stdio", "command": server.command, "args": server.args, "env": server.env}
    # Of a server that comes over the pipe, only the headers have `${NAME}` expanded. That takes one pass.
    headers = {name: value.replace("${", f"${{{_DOLLAR}}}{{") for name, value in server.headers.items()}
    return {"type": "http", "url": server.url, "headers": headers}


def _fitted(text: str) -> str:
    units = text.encode("utf-16-le")  # JavaScript's measure of length
    if len(units) <= 2 * RESULT_CHARACTERS:
        return text
    return units[: 2 * (RESULT_CHARACTERS - len(CUT))].decode("utf-16-le", "ignore") + CUT
