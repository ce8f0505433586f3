from contextlib import ExitStack
from dataclasses import replace
from types import SimpleNamespace

import pytest
import requests

from tests.sandbox.ports import serving
from tests.sandbox.rig import BODY, KEY, box
from tests.support.install import require
from tests.support.server import SANDBOX_SERVERS
from tests.support.wire_server import WireServer
from turnwire.adapters import Turn
from turnwire.adapters.process.sandbox.provider import COMPLETIONS, MESSAGES, RESPONSES, Provider, bearer
from turnwire.adapters.process.sandbox.relay import Relay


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


@pytest.fixture
def relay_to(tmp_path):
    """Opens a relay to a URL for one turn, which `end_turn` ends."""
    with ExitStack() as stack:

        def start(url, max_bytes=100_000, workspace=tmp_path, takes_stream_options=True, **fields):
            spent = []
            provider = Provider("p", f"{url}/v1", (*MESSAGES, *RESPONSES, *COMPLETIONS), bearer(KEY))
            relay = Relay([replace(provider, takes_stream_options=takes_stream_options)])
            fields |= {"workspace": workspace, "max_line_bytes": max_bytes}
            port = stack.enter_context(serving(relay.answer))
            turn = stack.enter_context(ExitStack())
            turn.enter_context(relay.open_for(Turn(text="", spend=spent.append, **fields)))
            session = stack.enter_context(requests.Session())
            session.trust_env = False

            def call(path="/messages", method="POST", **options):
                options = {"json": BODY, "timeout": 30} | options
                return stack.enter_context(
                    session.request(method, f"http://127.0.0.1:{port}/p{path}", **options)
                )

            return SimpleNamespace(call=call, spent=spent, end_turn=turn.close, port=port)

        yield start


@pytest.fixture
def relay(relay_to, model):
    return relay_to(model.url)


@pytest.fixture
def provider():
    with WireServer() as provider:
        yield provider
