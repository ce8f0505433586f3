"""Finds a session that the server which Turnwire replaces left on disk. This module only reads.

Agents can write to these files, so the `directory` in a row is ignored: a session works in the project
whose index lists it.
"""

from pathlib import Path

from ...adapters.conventions import Conventions, Found
from ...adapters.reading.json_values import count_in
from ...adapters.reading.transcripts import folders_in
from ...adapters.registry import BUILT_IN, conventions_of
from ...adapters.workspace import Workspace
from ...concurrency import offload
from .index import USAGE
from .index_file import rows_of


def find(session_id: str, *, projects_root: Path, home: Path) -> Found | None:
    """Look in the projects' indexes, and then in those that the runtimes keep themselves."""
    runtimes = [conventions_of(runtime) for runtime in BUILT_IN]
    return offload(lambda: _search(session_id, runtimes, projects_root, home))


def _search(session_id: str, runtimes: list[Conventions], projects_root: Path, home: Path) -> Found | None:
    for project in folders_in(projects_root):
        for key, row in rows_of(Workspace(project), session_id).items():
            for runtime in runtimes:
                if found := runtime.read_session(key, row, home):
                    found.project, found.directory = project.name, project
                    found.usage = _usage(row.get("usage"))
                    return found
    for runtime in runtimes:
        for key, row in runtime.own_index(home, session_id):
            if row.get("sessionId") == session_id and (found := runtime.read_session(key, row, home)):
                return found
    return None


def _usage(counted: object) -> dict[str, int]:
    counts = {ours: count_in(counted, theirs) for theirs, ours in USAGE.items()}
    return {kind: count for kind, count in counts.items() if 0 < count < 2**53}
