"""Deletes what Claude Code keeps of sessions. It may run in a sandbox, with only the standard library."""

import re
import shutil
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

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


def erase(config: str, temporary: str, caches: Collection[str], sessions: Collection[str]) -> None:
    """`temporary` has the output of commands and sub-agents, by project and session."""
    if not (ids := set(filter(_SESSION.fullmatch, sessions))):
        return
    projects = [*_entries(Path(config, "projects")), *_entries(Path(temporary))]
    for folder in [*projects, *(Path(config, name) for name in _BY_SESSION)]:
        for path in _entries(folder):
            if _names_one(path.name, ids):
                _remove(path)
    # These logs are named by the time, and quote the errors of tools.
    for cache in caches:
        for log in filter(Path.is_file, Path(cache).glob("claude-cli-nodejs/*/mcp-logs-*/*.jsonl")):
            with suppress(FileNotFoundError):
                if _names_one(" ".join(re.findall(r'"sessionId":"([^"]*)"', log.read_text("latin-1"))), ids):
                    log.unlink()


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
