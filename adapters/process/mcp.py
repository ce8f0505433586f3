"""The operator's functions as an MCP server: its answers, whatever carries them to the agent."""

from ..functions import Toolbox
from ..reading.json_values import Json, first_text
from .jsonrpc import CLIENT_INFO, METHOD_NOT_FOUND

#: The versions of MCP whose tools work as they do here, newest first.
VERSIONS = ("2025-11-25", "2025-06-18", "2025-03-26", "2024-11-05")


def answer(request: Json, toolbox: Toolbox, **tool_fields: object) -> Json:
    """The `result` or the `error` for any request but a call. Each listed tool also gets `tool_fields`."""
    match request.get("method"):
        case "initialize":
            asked = first_text(request.get("params"), "protocolVersion")
            version = asked if asked in VERSIONS else VERSIONS[0]
            hello = {"protocolVersion": version, "capabilities": {"tools": {}}, "serverInfo": CLIENT_INFO}
            return {"result": hello}
        case "tools/list":
            tools = [
                {
                    "name": each.name,
                    "description": each.description,
                    "inputSchema": each.schema,
                    **tool_fields,
                }
                for each in toolbox
            ]
            return {"result": {"tools": tools}}
        case "ping":
            return {"result": {}}
        case _:
            return {"error": METHOD_NOT_FOUND}


def call_result(text: str, *, failed: bool) -> Json:
    return {"content": [{"type": "text", "text": text}], "isError": failed}
