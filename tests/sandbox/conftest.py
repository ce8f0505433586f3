import pytest

from tests.sandbox.rig import box
from tests.support.install import require
from tests.support.server import SANDBOX_SERVERS


@pytest.fixture(autouse=True, scope="session")
def bubblewrap():
    return require("bwrap")


@pytest.fixture(params=SANDBOX_SERVERS)
def runner(request):
    """A server's options, once for an ordinary user and once for root."""
    return SANDBOX_SERVERS[request.param]


@pytest.fixture
def serve_box(serve, model):
    """Starts a server whose default agent is `box`, with these settings. It is not root unless told to be."""

    def start(runner=SANDBOX_SERVERS["user"], agent=None, agents=None, **settings):
        agents = {"box": box(model, **agent or {}), **(agents or {})}
        return serve(agent_name="box", agents=agents, **runner, **settings)

    return start
