from contextlib import ExitStack

import pytest

from tests.support.databases import database_url, db, postgres  # noqa: F401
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
