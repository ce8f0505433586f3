"""Which agents customers get, and which of them stop start-up."""

import pytest

from tests.customers.rig import hosted, on_model, scripted
from tests.support.mock_model import Call

BUILT_IN = {"openclaw", "claude_code", "codex", "demo"}
UNRESTRAINED = {
    "openclaw": {"runtime": "openclaw"},
    "plug-in": {"runtime": "scripted"},
    "claude_code": {"runtime": "claude_code", "builtin_tools": True},
    "codex": {"runtime": "codex", "builtin_tools": True},
    "acp": {"runtime": "acp", "command": "no-such-agent", "builtin_tools": True},
}


def test_only_the_named_agents_exist(ada, colleague):
    def listed(client):
        return {model["id"] for model in client.get("/v1/models").json()["data"]}

    assert listed(ada) == {"help", "bold", "support", "offline"}
    assert listed(colleague) == listed(ada) | BUILT_IN
    for name in BUILT_IN:
        assert ada.post("/api/chat/prompt", {"text": "hi", "agent_name": name}).status_code == 400


def test_the_first_enabled_agent_is_the_default_in_every_protocol(build):
    agents = {"retired": scripted(enabled=False), "zoe": scripted(), "abe": scripted()}
    server = build(agents, protocols=["chat", "legacy", "clawhq", "conversations"]).launch()
    ada = server.customer("ada")

    ada.turn("chat")
    ada.post("/ask_question", {"project_name": "p", "question": "legacy"})
    ada.post("/api/v1/chat", {"message": "clawhq"})
    ada.post("/api/chat/messages/stream", {"conversation_id": ada.conversation(), "content": "conversations"})

    assert [turn["text"] for turn in server.given("zoe")] == server.settings["protocols"]


@pytest.mark.parametrize("table", UNRESTRAINED.values(), ids=UNRESTRAINED)
def test_an_agent_that_keeps_its_own_tools_stops_start_up(build, table):
    done = build({"help": scripted(), "risky": table}).load()

    assert done.returncode != 0
    assert "agents.risky: " in done.stderr and "trusted = true" in done.stderr


@pytest.mark.parametrize(
    ("audience", "more"), [("customers", {"trusted": True}), ("customers", {"enabled": False}), ("team", {})]
)
def test_such_agents_start_if_trusted_disabled_or_for_a_team(build, audience, more):
    agents = {name: table | more for name, table in UNRESTRAINED.items()}
    done = build({"help": scripted(), **agents}, audience=audience).load()

    assert done.returncode == 0, done.stderr


def test_an_agent_whose_tools_can_be_taken_away_needs_no_trust(build):
    done = build({"claude_code": {}, "codex": {}, "demo": {}}).load()

    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    ("agents", "complaint"),
    [
        ({}, "name at least one enabled agent"),
        ({"help": scripted(enabled=False)}, "name at least one enabled agent"),
        ({"help": scripted(workspace="shared")}, "agents.help.workspace: "),
        ({"codex": {"project_hooks": True, "trusted": True}}, "agents.codex: project_hooks cannot be on"),
    ],
    ids=["no agents", "none enabled", "a workspace", "project hooks"],
)
def test_start_up_stops_without_an_agent_or_with_one_that_reaches_shared_folders(build, agents, complaint):
    done = build(agents).load()

    assert done.returncode != 0 and complaint in done.stderr
    assert build(agents, audience="team").load().returncode == 0


@pytest.mark.parametrize(
    ("runtime", "setting"),
    [
        ("openclaw", {"tools": ["tests.customers.host:refund"]}),
        ("openclaw", {"builtin_tools": False}),
        ("openclaw", {"on_interrupt": "continue"}),
        ("openai", {"mcp_servers": {"crm": {"command": "crm"}}}),
        ("scripted", {"system_prompt": "Be kind."}),
    ],
)
def test_a_shaping_setting_that_the_runtime_cannot_honour_stops_start_up(build, runtime, setting):
    done = build({"help": {"runtime": runtime, "trusted": True, **setting}}).load()

    assert done.returncode != 0
    assert f"agents.help.{next(iter(setting))}: the {runtime} runtime cannot honour this" in done.stderr


def test_a_handoff_does_not_lift_an_agent_above_its_execution_mode(build, model):
    agents = {
        "greeter": on_model(model, execution_mode="autonomous", handoffs=["billing"]),
        "billing": on_model(model, "refund", execution_mode="plan"),
    }

    assert "agents.greeter: handoffs: 'billing' has a stricter" in build(agents).load().stderr
    assert build(agents, audience="team").load().returncode == 0


def test_a_model_that_keeps_calling_tools_is_stopped_before_the_call_that_is_too_many(build, model):
    agent = on_model(model, "refund", execution_mode="autonomous", max_steps=100)
    server = build({"support": agent}).launch()
    model.always(lambda request: [Call("refund", {})])

    stream = server.customer("ada").turn("Go on for ever")

    assert (len(stream.data("tool-result")), stream.last.event) == (50, "agent-error")
    assert "(max_tool_calls)" in server.log


def test_authenticate_without_an_audience_stops_start_up_and_names_both(build):
    done = build(audience=None).load()

    assert done.returncode != 0
    assert 'audience="customers"' in done.stderr and 'audience="team"' in done.stderr


def test_the_audience_may_be_given_in_python_or_in_the_environment(build):
    assert build(audience=None, command=hosted("audience='team'")).load().returncode == 0
    assert build(audience=None, env={"TURNWIRE_AUDIENCE": "team"}).load().returncode == 0
