"""Finds a session that an earlier server left on disk. It only reads.

Agents can write to these files, so an id from one is used only if it is a plain name, and a row's
`directory` is not believed: a session works in the project whose index holds it.
"""

import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ...adapters import Message
from ...adapters.reading.json_values import tokens
from ...adapters.reading.transcripts import parse_object, read_messages
from .index import USAGE

_PLAIN_NAME = r"[A-Za-z0-9][A-Za-z0-9_.-]{0,127}"
_GATEWAY_KEY = re.compile(rf"agent:(?P<agent>{_PLAIN_NAME}):[!-~]{{1,256}}")


@dataclass
class Found:
    #: The name of the built-in agent that ran it.
    agent: str
    project: str | None = None
    directory: Path | None = None
    model: str | None = None
    #: What the agent's adapter resumes from. Empty if the runtime's session is not known.
    state: dict[str, Any] = field(default_factory=dict)
    #: Each with its time in ms.
    messages: list[tuple[int, Message]] = field(default_factory=list)
    #: The tokens that its row in the project's index has counted so far.
    usage: dict[str, Any] = field(default_factory=dict)


def find(session_id: str, *, projects_root: Path, home: Path) -> Found | None:
    """Look in the projects' indexes, then in OpenClaw's own."""
    for project in _folders(projects_root):
        for key, row in _rows(project / ".xo/sessions/sessionslist.json", session_id):
            if found := _from_row(key, row, home):
                found.project, found.directory = project.name, project
                counts = {ours: tokens(row.get("usage"), theirs) for theirs, ours in USAGE.items()}
                found.usage = {kind: count for kind, count in counts.items() if 0 < count < 2**53}
                return found
    for agent in _folders(home / ".openclaw/agents"):
        for key, row in _rows(agent / "sessions/sessions.json", session_id):
            full_key = key if key.startswith("agent:") else f"agent:{agent.name}:{key}"
            if found := _openclaw(full_key, row, home):
                return found
    return None


def _from_row(key: str, row: dict[str, Any], home: Path) -> Found | None:
    native_id = _plain(row.get("nativeSessionId"))
    state = {"session": native_id} if native_id else {}
    match key.partition(":")[0]:
        case "claude":
            folder = Path(os.environ.get("CLAUDE_CONFIG_DIR") or home / ".claude")
            files = folder.glob(f"projects/*/{native_id}.jsonl") if native_id else ()
            return Found("claude_code", state=state, messages=_history(files))
        case "codex":
            folder = Path(os.environ.get("CODEX_HOME") or home / ".codex")
            files = folder.glob(f"sessions/*/*/*/rollout-*-{native_id}.jsonl") if native_id else ()
            return Found("codex", state=state, messages=_history(files))
        case _:
            return _openclaw(key, row, home)


def _openclaw(key: str, row: dict[str, Any], home: Path) -> Found | None:
    if not (parsed := _GATEWAY_KEY.fullmatch(key)):
        return None
    folder = home / ".openclaw/agents" / parsed["agent"] / "sessions"
    current = _index(folder / "sessions.json").get(key, {})
    names = [current.get("sessionId"), row.get("nativeSessionId"), row["sessionId"]]
    messages = _history(folder / f"{name}.jsonl" for name in names if _plain(name))
    model = f"openclaw/{parsed['agent'].lower()}"
    return Found("openclaw", model=model, state={"session": key}, messages=messages)


def _history(files: Iterable[Path]) -> list[tuple[int, Message]]:
    """The messages of the first of these transcripts that has any."""
    for file in files:
        if messages := read_messages(_read(file).split(b"\n")):
            return messages
    return []


def _rows(index: Path, session_id: str) -> Iterator[tuple[str, dict[str, Any]]]:
    return ((key, row) for key, row in _index(index).items() if row.get("sessionId") == session_id)


def _index(path: Path) -> dict[str, dict[str, Any]]:
    return {key: row for key, row in parse_object(_read(path)).items() if isinstance(row, dict)}


def _plain(name: object) -> str | None:
    return name if isinstance(name, str) and re.fullmatch(_PLAIN_NAME, name) else None


def _folders(parent: Path) -> list[Path]:
    try:
        return sorted(parent.iterdir())
    except OSError:
        return []


def _read(path: Path) -> bytes:
    try:
        # Opening a named pipe would block for ever.
        return path.read_bytes() if path.is_file() else b""
    except OSError:
        return b""
