from contextlib import ExitStack

import pytest

from tests.support import runtimes
from tests.support.browser import browser, profile  # noqa: F401
from tests.support.databases import database_url, db, postgres  # noqa: F401
from tests.support.mock_model import MockModel
from tests.support.scripted import Gate
from tests.support.server import Server
from tests.support.tls import certificate, tls_server  # noqa: F401


@pytest.fixture
def serve(tmp_path):
    """Starts a `Server` for this test alone. Those of one test share their folder and database."""
    with ExitStack() as stack:
        yield lambda **options: stack.enter_context(Server(tmp_path, **options))


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    """A shared server in local mode. Give it no key, and count on no list being empty."""
    with Server(
        tmp_path_factory.mktemp("shared"), fresh=True, agents={"demo": {"delay_seconds": 0}}
    ) as server:
        yield server


@pytest.fixture
def model():
    with MockModel() as model:
        yield model


@pytest.fixture
def gate(tmp_path):
    gate = Gate(tmp_path / "gate")
    yield gate
    gate.open()


@pytest.fixture
def continuing(serve, model, tmp_path):
    """A server whose default agent goes on after a restart."""
    runtime = runtimes.openai(model, tmp_path)
    agents = {"steady": runtime.table | {"on_interrupt": "continue"}}
    timing = {"park_seconds": 0.3, "lease_seconds": 2}
    return serve(agent_name="steady", agents=agents, env=runtime.server_env, **timing)
