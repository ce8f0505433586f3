"""A test that takes `rig` or `chat` runs once for each real runtime, behind gunicorn, on the mock model.

The runtimes that start a process also run in a sandbox. Claude Code's server is then root, if the tests are,
and the others' an ordinary user. `tests/sandbox` tries every runtime both ways.
"""

from contextlib import ExitStack

import pytest

from tests.contract.rig import RUNTIMES, Chat, Rig, abilities
from tests.support import runtimes
from tests.support.install import require
from tests.support.mock_model import MockModel
from tests.support.server import SANDBOX_SERVERS, Server


def pytest_configure(config):
    config.addinivalue_line("markers", "needs(*abilities): not for a runtime that declares that it cannot")
    config.addinivalue_line("markers", "only(*runtimes): about what is particular to these runtimes")
    config.addinivalue_line("markers", "unsandboxed: about what a sandbox does not have")
    config.addinivalue_line("markers", "one_sandbox: a sandbox hardly matters, so only Claude Code tries one")


def pytest_collection_modifyitems(config, items):
    left_out = [item for item in items if "rig" in item.fixturenames and not _applies(item)]
    config.hook.pytest_deselected(items=left_out)
    items[:] = [item for item in items if item not in left_out]


def _applies(item):
    if not item.path.is_relative_to(item.config.rootpath / "tests/contract"):
        return True
    name, sandbox_server = item.callspec.params["rig"]
    if sandbox_server and item.get_closest_marker("unsandboxed"):
        return False
    if sandbox_server and name != "claude_code" and item.get_closest_marker("one_sandbox"):
        return False
    needed = {ability for marker in item.iter_markers("needs") for ability in marker.args}
    return needed <= abilities(name) and all(name in marker.args for marker in item.iter_markers("only"))


def _rigs():
    """One process runs all of a rig's cases, so that it starts once."""
    for name in RUNTIMES:
        account = "root" if name == "claude_code" and "root" in SANDBOX_SERVERS else "user"
        for runner in (None, account) if "spawns_process" in abilities(name) else (None,):
            title = f"{name}-sandbox-{runner}" if runner else name
            slow = [] if title in ("claude_code", "openai") else [pytest.mark.agents]
            marks = [pytest.mark.xdist_group(title), *slow]
            yield pytest.param((name, SANDBOX_SERVERS.get(runner, {})), id=title, marks=marks)


@pytest.fixture(scope="session", params=list(_rigs()))
def rig(request, tmp_path_factory):
    name, sandbox_server = request.param
    folder = tmp_path_factory.mktemp(name)
    with ExitStack() as stack:
        model = stack.enter_context(MockModel())
        runtime = getattr(runtimes, RUNTIMES[name])(model, folder)
        if name == "openclaw":
            runtime = stack.enter_context(runtime)
        if sandbox_server:
            require("bwrap")
            runtime.settings["sandbox"] = True
        # Its HOME is the runtime's, as on a real machine.
        options = {"env": runtime.server_env, "agent_name": name, **sandbox_server}
        server = Server(folder, agents={name: runtime.table}, **options)
        yield Rig(runtime, model, stack.enter_context(server), options)


@pytest.fixture
def model(rig):
    rig.model.reset()
    return rig.model


@pytest.fixture
def chat(rig, model):
    with Chat(rig.server) as chat:
        yield chat


@pytest.fixture
def chat_with(rig, model, serve):
    """A chat on a server of its own, with more agents, other `settings` for the rig's, or its own."""

    def start(settings=None, agents=None, **server_settings):
        name = rig.runtime.name
        agents = {name: rig.runtime.table | (settings or {}), **(agents or {})}
        return Chat(serve(agents=agents, **rig.options, **server_settings))

    return start
