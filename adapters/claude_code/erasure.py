"""Deletes what Claude Code keeps of sessions in the server account's home."""

import os
import re
import shutil
from collections.abc import Collection, Iterator
from contextlib import suppress
from pathlib import Path

from ..contract import AgentError
from .account import Account

#: Claude Code's ids are UUIDs. Any other text names none of its sessions, but could name its other files.
_SESSION = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")
#: The folders that hold a file or a folder whose name has a session's id in it.
_BY_SESSION = (
    "file-history",
    "session-env",
    "tasks",
    "todos",
    "debug",
    "telemetry",
    "image-cache",
    "uploads",
)


def erase(account: Account, sessions: Collection[str]) -> None:
    if not (ids := set(filter(_SESSION.fullmatch, sessions))):
        return
    try:
        for folder in _folders(account):
            for path in _entries(folder):
                if _names_one(path.name, ids):
                    _remove(path)
        for log in _mcp_logs(account):
            with suppress(FileNotFoundError):
                if _names_one(" ".join(re.findall(r'"sessionId":"([^"]*)"', log.read_text("latin-1"))), ids):
                    log.unlink()
    except OSError as error:
        raise AgentError(f"Claude Code's sessions could not all be deleted: {error}") from error


def _folders(account: Account) -> Iterator[Path]:
    yield from _entries(account.folder / "projects")
    yield from (account.folder / name for name in _BY_SESSION)
    # The output of commands and sub-agents, by project and session.
    variables = {**account.environment, **account.variables}
    root = variables.get("CLAUDE_CODE_TMPDIR") or variables.get("TMPDIR") or "/tmp"
    yield from _entries(Path(root, f"claude-{os.getuid()}"))


def _mcp_logs(account: Account) -> Iterator[Path]:
    """They are named by the time, and quote the errors of tools."""
    caches = account.environment.get("XDG_CACHE_HOME") or account.home / ".cache"
    for cache in Path(caches), account.home / "Library/Caches":
        yield from filter(Path.is_file, cache.glob("claude-cli-nodejs/*/mcp-logs-*/*.jsonl"))


def _names_one(text: str, ids: set[str]) -> bool:
    return any(found[0] in ids for found in _SESSION.finditer(text))


def _entries(folder: Path) -> list[Path]:
    try:
        return list(folder.iterdir())
    except (FileNotFoundError, NotADirectoryError):
        return []


def _remove(path: Path) -> None:
    with suppress(FileNotFoundError):
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink()
