"""What each of Claude Code's tool calls is to the execution mode.

Claude Code is made to ask about every call, since an `allow` rule, a hook or a skill could otherwise let one
run unasked. A tool that is not named here needs approval.
"""

import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from ..process.permissions import UNRESOLVABLE, command_permission, edit_permission
from ..reading.json_values import Json, first_text
from ..turn import Permission, Turn
from .translate import EDIT_TOOLS, SUBAGENT_TOOLS, edited_path

COMMAND_TOOLS = ("Bash", "PowerShell")
READ_TOOLS = ("Read", "Glob", "Grep", "LSP")
#: These change nothing outside the conversation. A sub-agent or a skill asks for the tools that it uses.
HARMLESS_TOOLS = (
    *(*SUBAGENT_TOOLS, "Skill", "ToolSearch", "ListAgents", "ReportFindings", "CronList", "EndConversation"),
    *("TodoWrite", "TaskCreate", "TaskGet", "TaskList", "TaskUpdate", "TaskOutput", "TaskStop"),
    *("WaitForMcpServers", "ListMcpResourcesTool", "ReadMcpResourceTool", "ReadMcpResourceDirTool"),
)


def permission_for(turn: Turn, call_id: str, tool: str, arguments: Json) -> Permission:
    if tool in COMMAND_TOOLS:
        return command_permission(turn, call_id, tool, arguments)
    if tool in EDIT_TOOLS:
        return edit_permission(turn, call_id, tool, arguments, [edited_path(arguments)])
    if tool in READ_TOOLS:
        return Permission(call_id, tool, "read", [_read_path(tool, arguments)], arguments)
    return Permission(call_id, tool, "other", [first_text(arguments, "url", "query") or tool], arguments)


def is_harmless(tool: str, arguments: Json, request: Mapping[Any, object], init: Json) -> bool:
    """Whether the call of this `can_use_tool` runs in every mode."""
    if "matched_ask_rule" in request:  # Claude Code has a reason of its own to ask, besides our rule
        return False
    if arguments.get("isolation"):  # such a sub-agent gets a new git worktree, or runs on another machine
        return False
    return _is_own_file(_read_path(tool, arguments), init) if tool in READ_TOOLS else tool in HARMLESS_TOOLS


def tools_called(line: Json, init: Json) -> Iterator[str]:
    """The tools that a line sets going. A call of one that does not exist only gets an error."""
    match line:
        case {"request": {"subtype": "can_use_tool", "tool_name": str(tool)}}:
            yield tool
        case {"type": "assistant", "message": {"content": list(blocks)}}:
            for block in blocks:
                kind, tool = first_text(block, "type"), first_text(block, "name")
                if kind == "server_tool_use" or (kind == "tool_use" and tool in init.get("tools", ())):
                    yield tool


def _read_path(tool: str, arguments: Json) -> str:
    path = first_text(arguments, "file_path", "filePath", "path")
    # A glob's pattern may be absolute, or lead upwards.
    return str(Path(path, first_text(arguments, "pattern"))) if tool == "Glob" else path or "."


def _is_own_file(path: str, init: Json) -> bool:
    """Claude Code sends the model to its memory, its built-in skills and the session's long tool results."""
    with suppress(*UNRESOLVABLE):
        if Path(path).is_absolute():
            real, memory = Path(os.path.realpath(path)), first_text(init.get("memory_paths"), "auto")
            is_memory = bool(memory) and real.is_relative_to(os.path.realpath(memory))
            return is_memory or not {init.get("session_id"), "bundled-skills"}.isdisjoint(real.parts)
    return False
