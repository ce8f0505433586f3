"""However a real runtime's turn is cut off, the ledger has about what the model's server has counted."""

import pytest

from tests.support import runtimes
from tests.support.client import wait_for
from tests.support.mock_model import Fail, MockModel, Pause, Tokens
from tests.support.server import ROOT, Server

#: The system prompt has 5,000 tokens, and each result of the tool adds 1,000.
SERVED = [5000, 6000, 7000]
RUNTIMES = [
    "openai",
    "claude_code",
    *(pytest.param(name, marks=pytest.mark.agents) for name in ("codex", "opencode")),
]


@pytest.fixture(scope="module", params=RUNTIMES)
def rig(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("ledger")
    with MockModel() as model:
        runtime = getattr(runtimes, request.param)(model, folder / "runtime")
        agent = runtime.table | {
            "system_prompt": "rule" * 5000,
            "tools": ["tests.support.operator_tools:manual"],
        }
        agents = {"scripted": {"runtime": "scripted", "enabled": False}, "support": agent}
        settings = {"audience": "customers", "agents": agents, "user_tokens_per_day": 10**9}
        env = runtime.server_env | {"PYTHONPATH": str(ROOT)}
        with Server(folder, env=env, agent_name="support", **settings) as server:
            yield server, runtime, model


@pytest.mark.parametrize(("how", "tool_calls"), [("stop", 0), ("stop", 2), ("fail", 2), ("kill", 2)])
def test_every_model_call_counts(rig, how, tool_calls):
    server, runtime, model = rig
    user = server.user(f"{how}{tool_calls}")
    model.reset()
    for tokens in SERVED[:tool_calls]:
        model.reply(runtime.function("manual", {}), Tokens(tokens, 1))
    model.reply(*([Fail(401)] if how == "fail" else ["So far", Pause(), Tokens(SERVED[tool_calls], 1)]))

    with user.start("go") as stream:
        if how != "fail":
            stream.until("text-delta")
            user.cancel(stream.ids) if how == "stop" else server.workers[0].kill()
        wait_for(lambda: user.get("/api/chat/active").json() == [], 90)

    served = sum(SERVED[: tool_calls + (how != "fail")])
    assert user.get("/api/chat/usage").json()["day"]["tokens"] == pytest.approx(served, rel=0.03)
