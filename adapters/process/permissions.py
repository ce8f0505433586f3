"""Describes an agent's edits and commands to the engine, which decides on them by their kind."""

from contextlib import suppress
from pathlib import Path

from ..reading.json_values import Json, first_text
from ..registry import CONFIG_FILES
from ..turn import Permission, Turn
from .shell_reads import operands_if_read_only

UNRESOLVABLE = OSError, RuntimeError, ValueError  # a loop of symbolic links, or a NUL in the path

#: Files and folders that git, an agent, an editor or a shell executes, or takes commands from.
EXECUTED = frozenset(
    {
        *(".git", ".gitconfig", ".gitmodules", ".githooks", ".husky", ".pre-commit-config.yaml"),
        *CONFIG_FILES,
        *(".mcp.json", ".agents", ".gemini", ".cursor", ".turnwire", "turnwire.toml"),
        *(".vscode", ".idea", ".devcontainer", ".envrc", ".ripgreprc", ".npmrc", ".ssh"),
        *(".profile", ".bashrc", ".bash_profile", ".bash_login", ".zshrc", ".zshenv", ".zprofile"),
    }
)


def edit_permission(turn: Turn, call_id: str, tool: str, arguments: Json, paths: list[str]) -> Permission:
    """An edit that would run code later is of the kind "other", so that `auto_edit` asks about it."""
    harmless = paths and not any(_is_executed(path, turn.workspace) for path in paths)
    return Permission(call_id, tool, "edit" if harmless else "other", paths or [tool], arguments)


def command_permission(turn: Turn, call_id: str, tool: str, arguments: Json) -> Permission:
    """The permission for `arguments["command"]`. A command that only reads the workspace is a "read"."""
    command = first_text(arguments, "command")
    if (operands := operands_if_read_only(command)) is not None:
        folder = turn.workspace / first_text(arguments, "cwd")
        with suppress(*UNRESOLVABLE):
            paths = [(folder / operand).resolve() for operand in (".", *operands)]
            if all(path.is_relative_to(turn.workspace.resolve()) for path in paths):
                return Permission(call_id, tool, "read", list(map(str, paths)), arguments)
    return Permission(call_id, tool, "command", [command], arguments)


def _is_executed(path: str, workspace: Path) -> bool:
    named = workspace / path
    try:
        # Check both the path as named and its target, since either end of a symbolic link may be executed.
        places = [(named, workspace), (named.resolve(), workspace.resolve())]
    except UNRESOLVABLE:
        return True
    return any(
        part.casefold() in EXECUTED
        for target, root in places
        for part in (target.relative_to(root) if target.is_relative_to(root) else target).parts
    )
