"""A program written against a release keeps working: its routes, flags, settings and names all remain."""

import ast
import subprocess
import sys
from pathlib import Path

from tests.support.server import ROOT

#: One fact of each kind, which shows that `surface.py` still finds that kind.
SAMPLES = {
    "route POST /api/chat/prompt is turnwire_chat.prompt",
    "route POST /ask_question requestBody content application/json schema needs ['project_name', 'question']",
    "metric turnwire_viewers is a gauge",
    "command turnwire keys create --rpm defaults to 60, from None",
    "setting approval_seconds defaults to 300",
    "setting port is read from PORT",
    "setting of openai history_limit defaults to 40",
    "setting of gunicorn worker_class is turnwire.gunicorn.Worker",
    'python turnwire:Turnwire.__init__ url_prefix defaults to ""',
    "python turnwire.adapters:ToolResult.__init__ takes failed at position 4",
    "entry point console_scripts turnwire is turnwire.cli:main",
    "logger turnwire.adapters.functions",
}
#: Facts that were changed on purpose, each with its upgrade step in the changelog.
CHANGED = {"setting after_turn_attempts defaults to 8": "set `after_turn_attempts = 8`"}


def surface(home, **env):
    command = [sys.executable, "-P", Path(__file__).with_name("surface.py")]
    done = subprocess.run(command, env={"HOME": home, **env}, cwd=home, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return set(done.stdout.splitlines())


def needs_less(fact, now):
    """Whether the fact lists the fields that a request needs, and it now needs only some of them."""
    place, _, fields = fact.partition(" needs ")
    lists = [each.partition(" needs ")[2] for each in now if each.startswith(f"{place} needs ")]
    return bool("requestBody" in place and lists) and all(
        set(ast.literal_eval(each)) < set(ast.literal_eval(fields or "[]")) for each in lists
    )


def test_every_released_route_flag_setting_and_name_is_still_there(release, tmp_path):
    released, now = surface(tmp_path, PYTHONPATH=release), surface(tmp_path)

    assert SAMPLES - released == set()
    assert sorted(fact for fact in released - now - set(CHANGED) if not needs_less(fact, now)) == []
    assert [step for step in CHANGED.values() if step not in (ROOT / "CHANGELOG.md").read_text()] == []


def test_every_released_file_of_the_console_is_still_served(release, server):
    static = release / "turnwire/console/static"
    names = [str(path.relative_to(static)) for path in static.rglob("*.*")]

    assert "main.js" in names
    assert [name for name in names if server.get(f"/console/static/{name}").status_code != 200] == []


def test_no_released_migration_was_edited(release):
    migrations = list(release.glob("turnwire/store/migrations/versions/[0-9]*.py"))

    assert migrations
    for released in migrations:
        assert (ROOT / "app/store/migrations/versions" / released.name).read_text() == released.read_text()
