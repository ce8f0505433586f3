"""Projects: the folders directly under the projects root, which sessions work in.

Customers have no projects. Each has one folder under `home`, with their workspace and their agents' homes.
Sandboxed agents have a workspace and homes of their own there, for a team too. Nothing that runs without a
sandbox works in those, because it might run what a sandbox has left, such as a hook in `.git`.
"""

import os
import re
from contextlib import suppress
from pathlib import Path

from ...adapters.process.adapter import ProcessAdapter
from ...concurrency import offload
from ...settings import Settings
from ...store.sessions import Session
from ..agents import Agent, Agents
from ..errors import HistoryFull, Invalid
from ..users.keys import digest

DEFAULT = "default"
NAME_BYTES = 255


def of_users(settings: Settings) -> Path:
    return settings.home / "users"


def private(settings: Settings) -> list[Path]:
    """Where the server and its host keep their own files."""
    paths = [settings.home, of_users(settings), *settings.workspace_roots, Path()]
    paths.append(Path(os.path.expanduser("~")))  # noqa: PTH111 (it never raises)
    if (database := settings.database.removeprefix("sqlite:///")) != settings.database:
        paths += [Path(database + ending) for ending in ("", "-wal", "-shm")]
    return [*paths, settings.file] if settings.file else paths


def of_user(settings: Settings, user: str) -> Path:
    """A user's name can be any text, so the folder is named by its hash."""
    return of_users(settings) / digest(user)[:32]


def workspace_of(settings: Settings, user: str, *, sandboxed: bool = False) -> Path:
    return _root(settings, user, sandboxed) / "workspace"


def home_of(settings: Settings, user: str, agent: Agent) -> Path | None:
    if not is_per_user(settings, agent):
        return None
    return homes_of(settings, user, sandboxed=agent.adapter.is_sandboxed) / agent.name


def homes_of(settings: Settings, user: str, *, sandboxed: bool) -> Path:
    return _root(settings, user, sandboxed) / "homes"


def check_room(settings: Settings, user: str) -> None:
    """Refuse a user whose homes are full. A runtime's transcript has a copy of a file for each time it came.

    A sandbox's homes do not count, since its user needs a turn to remove what their tools put there.
    """
    limit = settings.max_transcript_bytes_per_user
    if not (limit and (homes := homes_of(settings, user, sandboxed=False)).is_dir()):
        return
    if offload(lambda: _size_of(homes)) > limit:
        message = f"Your conversations may have {limit:,} bytes of transcripts"
        raise HistoryFull(f"{message} (max_transcript_bytes_per_user). Delete one")


def _size_of(folder: Path) -> int:
    size = 0
    for parent, _, names in os.walk(folder):
        for name in names:
            with suppress(FileNotFoundError):  # a running agent has removed it
                size += Path(parent, name).lstat().st_size
    return size


def stores_in_home(settings: Settings, agent: Agent) -> bool:
    """Whether the sessions that the agent notes are in each user's own home. A plug-in's never are."""
    return isinstance(agent.adapter, ProcessAdapter) and is_per_user(settings, agent)


def _root(settings: Settings, user: str, sandboxed: bool) -> Path:
    return of_user(settings, user) / "sandbox" if sandboxed else of_user(settings, user)


def is_per_user(settings: Settings, agent: Agent | None) -> bool:
    return settings.for_customers or (agent is not None and agent.adapter.is_sandboxed)


def named(settings: Settings, agent_id: str) -> str | None:
    """The project that a client means: the folder of that exact name, or else a slug for a new folder."""
    if settings.for_customers:
        return None
    if re.search(r"[/\\\0]", agent_id) or not agent_id.strip(". "):
        raise Invalid("agent_id must name one folder directly under the projects root")
    if len(agent_id.encode()) > NAME_BYTES:
        raise Invalid(f"agent_id is longer than a folder's name may be ({NAME_BYTES} bytes)")
    if (settings.xo_projects_root / agent_id).is_dir():
        return agent_id
    name = re.sub(r"[^a-z0-9_-]+", "-", agent_id.strip().lower())
    if not name.strip("-"):
        raise Invalid(
            "agent_id names no existing folder, and a new one needs a letter from a to z or a digit"
        )
    return name


def existing(settings: Settings) -> list[str]:
    if settings.for_customers:
        return []
    try:
        folders = [path.name for path in settings.xo_projects_root.iterdir() if path.is_dir()]
    except OSError:
        return []
    return sorted(name for name in folders if name.isprintable() and not name.startswith("."))


def hinted(settings: Settings, workspace: str) -> str | None:
    """The project that a path lies in. The path itself is never used."""
    if settings.for_customers or not workspace.startswith(("/", "~")):
        return None
    try:
        path = Path(os.path.realpath(Path(workspace).expanduser()))
    except (ValueError, RuntimeError):
        return None
    for root in map(Path.resolve, settings.workspace_roots):
        if path != root and path.is_relative_to(root):
            return named(settings, path.relative_to(root).parts[0])
    return None


def place(settings: Settings, user: str, project: str | None, agent: Agent | None) -> tuple[str | None, Path]:
    """A new session's project, if it has one, and its folder."""
    if is_per_user(settings, agent):
        return None, workspace_of(settings, user, sandboxed=bool(agent and agent.adapter.is_sandboxed))
    if project is None and agent and (workspace := agent.settings.workspace):
        return None, workspace.expanduser().absolute()
    return project or DEFAULT, settings.xo_projects_root / (project or DEFAULT)


def current(settings: Settings, agents: Agents, session: Session, agent_name: str) -> str:
    """Where an agent works on a session. The folder follows its project if the projects root has moved."""
    agent, old = agents.find(agent_name), Path(session.directory)
    if is_workspace(settings, session, sandboxed=True) or is_per_user(settings, agent):
        return str(place(settings, session.owner, session.project, agent)[1])
    new = settings.xo_projects_root / (session.project or DEFAULT)
    if new == old or new.name != old.name:
        return session.directory
    if not session.project and any(place(settings, session.owner, None, each)[1] == old for each in agents):
        return session.directory
    # If only the setting has changed, the session stays with its files.
    return session.directory if _has_files(old) else str(new)


def is_workspace(settings: Settings, session: Session, *, sandboxed: bool) -> bool:
    """Whether the session works in its user's own workspace, even if `home` has another path by now."""
    names = workspace_of(settings, session.owner, sandboxed=sandboxed).relative_to(settings.home).parts
    return Path(session.directory).parts[-len(names) :] == names


def _has_files(folder: Path) -> bool:
    """Whether the folder holds anything but the index, which the server writes by itself."""
    try:
        with os.scandir(folder) as entries:
            return any(entry.name != ".xo" for entry in entries)
    except OSError:
        return False
