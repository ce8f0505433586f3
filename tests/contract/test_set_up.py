"""An agent that is set up is as the docs say. One that is not fails its turn with the fix."""

import pytest

from tests.contract.rig import RUNTIMES, Chat, abilities
from tests.support.chat_driver import put
from tests.support.server import ROOT
from tests.support.wire_server import WireServer, whole


@pytest.mark.parametrize(
    ("agent", "fix"),
    [("claude_code", "CLAUDE_CLI_PATH"), ("codex", "CODEX_CLI_PATH"), ("openclaw", "openclaw gateway run")],
)
def test_a_missing_binary_or_gateway_says_what_to_do(server, agent, fix):
    assert fix in Chat(server).fail("hi", agent_name=agent)


def test_an_agent_that_is_set_up_is_ready_without_a_call_to_the_model(rig, model):
    agents = {agent["name"]: agent for agent in rig.server.get("/api/chat/agents").json()}

    assert agents[rig.runtime.name]["ready"], agents
    assert model.requests == []
    if rig.can("spawns_process"):
        assert f" {agents[rig.runtime.name]['version']}" in documented("Tested with")[rig.runtime.name]


def test_the_docs_say_what_each_adapter_declares():
    rows = {
        "Tool calls and results": "tools",
        "Skills (`agent_type`)": "skills",
        "File events": "files",
        "Goes back natively after a truncation": "rewinds",
        "A process per session": "spawns_process",
        **{title: title.lower() for title in ("Approvals", "Questions", "Reasoning", "Handoffs")},
    }
    for title, ability in rows.items():
        assert documented(title) == {name: "yes" if ability in abilities(name) else "no" for name in RUNTIMES}


def documented(title):
    """A row of the table of runtimes."""
    lines = (ROOT / "docs/runtimes.md").read_text().splitlines()
    row = next(line for line in lines if line.startswith(f"| {title} |"))
    return dict(zip(RUNTIMES, row.strip("| ").split(" | ")[1:], strict=True))


@pytest.mark.only("claude_code", "codex")
def test_a_missing_login_says_how_to_log_in(rig, chat_with, model, tmp_path):
    env = {name: value for name, value in rig.runtime.settings["env"].items() if "API_KEY" not in name}
    if rig.runtime.name == "codex":
        config = (rig.runtime.home / ".codex/config.toml").read_text()
        env["CODEX_HOME"] = str(tmp_path / "codex")
        put(
            tmp_path / "codex/config.toml",
            config.replace('env_key = "MOCK_API_KEY"', "requires_openai_auth = true"),
        )

    message = chat_with({"env": env}).fail("hi")

    logins = {"claude_code": "claude auth login", "codex": "codex login"}
    keys = {"claude_code": "Set ANTHROPIC_API_KEY", "codex": "Set CODEX_API_KEY"}
    assert (keys if rig.is_sandboxed else logins)[rig.runtime.name] in message
    assert model.requests == []


@pytest.mark.only("openclaw")
def test_a_bad_token_names_its_setting(chat_with):
    assert "OPENCLAW_GATEWAY_TOKEN" in chat_with({"token": "wrong"}).fail("hi")


def test_a_disabled_endpoint_says_how_to_enable_it(serve):
    with WireServer() as gateway:
        gateway.reply(whole(b"Not Found", 404, "text/plain"))

        message = Chat(serve(openclaw_api_url=gateway.url)).fail("hi", agent_name="openclaw")

    assert "chatCompletions.enabled" in message
