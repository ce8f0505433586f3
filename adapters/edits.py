"""Tells an ordinary edit from one that would run code later."""

from pathlib import Path
from typing import Literal

from .turn import Turn

#: Files and folders that git, an agent, an editor or a shell executes, or takes commands from.
EXECUTED = frozenset(
    {
        *(".git", ".gitconfig", ".gitmodules", ".githooks", ".husky", ".pre-commit-config.yaml"),
        *(".claude", ".claude.json", ".mcp.json", ".codex", ".agents", ".gemini", ".cursor"),
        *(".opencode", "opencode.json", "opencode.jsonc", ".openclaw", ".turnwire", "turnwire.toml"),
        *(".vscode", ".idea", ".devcontainer", ".envrc", ".ripgreprc", ".npmrc", ".ssh"),
        *(".profile", ".bashrc", ".bash_profile", ".bash_login", ".zshrc", ".zshenv", ".zprofile"),
    }
)


def edit_kind(paths: list[str], turn: Turn) -> Literal["edit", "other"]:
    """The `Permission.kind` of an edit: "other" keeps `auto_edit` from allowing it unasked."""
    if turn.mode == "plan":  # which refuses every edit, but asks about "other"
        return "edit"
    return "edit" if paths and not any(_is_executed(path, turn.workspace) for path in paths) else "other"


def _is_executed(path: str, workspace: Path) -> bool:
    try:
        # Both as named and as resolved: either end of a link may be the one that is executed.
        for target, root in (
            (workspace / path, workspace),
            ((workspace / path).resolve(), workspace.resolve()),
        ):
            parts = target.relative_to(root).parts if target.is_relative_to(root) else target.parts
            if EXECUTED.intersection(map(str.casefold, parts)):
                return True
    except (OSError, RuntimeError, ValueError):  # a loop of links, or a NUL
        return True
    return False
