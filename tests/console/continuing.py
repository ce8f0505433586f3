"""Fixtures for a server whose default agent goes on after a restart."""

import pytest

from tests.support import runtimes
from tests.support.mock_model import MockModel


@pytest.fixture
def model():
    with MockModel() as model:
        yield model


@pytest.fixture
def continuing(serve, model, tmp_path):
    runtime = runtimes.openai(model, tmp_path)
    agents = {"steady": runtime.table | {"on_interrupt": "continue"}}
    timing = {"park_seconds": 0.3, "lease_seconds": 2}
    return serve(agent_name="steady", agents=agents, env=runtime.server_env, **timing)
