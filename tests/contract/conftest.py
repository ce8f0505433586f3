"""A test that takes `rig` or `chat` runs once for each real runtime, behind gunicorn, on the mock model."""

from contextlib import ExitStack

import pytest

from tests.contract.rig import RUNTIMES, Chat, Rig, abilities
from tests.support import runtimes
from tests.support.mock_model import MockModel
from tests.support.server import Server


def pytest_configure(config):
    config.addinivalue_line("markers", "needs(*abilities): not for a runtime that declares that it cannot")
    config.addinivalue_line("markers", "only(*runtimes): about what is particular to these runtimes")


def pytest_collection_modifyitems(config, items):
    left_out = [item for item in items if "rig" in item.fixturenames and not _applies(item)]
    config.hook.pytest_deselected(items=left_out)
    items[:] = [item for item in items if item not in left_out]


def _applies(item):
    if not item.path.is_relative_to(item.config.rootpath / "tests/contract"):
        return True
    name = item.callspec.params["rig"]
    needed = {ability for marker in item.iter_markers("needs") for ability in marker.args}
    return needed <= abilities(name) and all(name in marker.args for marker in item.iter_markers("only"))


def _marked(name):
    """One process runs all of a runtime's cases, so that its rig starts once."""
    slow = [] if name in ("claude_code", "openai") else [pytest.mark.agents]
    return pytest.param(name, marks=[pytest.mark.xdist_group(name), *slow])


@pytest.fixture(scope="session", params=[_marked(name) for name in RUNTIMES])
def rig(request, tmp_path_factory):
    name, folder = request.param, tmp_path_factory.mktemp(request.param)
    with ExitStack() as stack:
        model = stack.enter_context(MockModel())
        runtime = getattr(runtimes, RUNTIMES[name])(model, folder)
        if name == "openclaw":
            runtime = stack.enter_context(runtime)
        # Its HOME is the runtime's, as on a real machine.
        server = Server(folder, env=runtime.server_env, agent_name=name, agents={name: runtime.table})
        yield Rig(runtime, model, stack.enter_context(server))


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
        return Chat(serve(env=rig.runtime.server_env, agent_name=name, agents=agents, **server_settings))

    return start
