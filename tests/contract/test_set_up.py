"""An agent that is not set up fails its turn with the fix."""

import pytest

from tests.contract.rig import Chat
from tests.support.chat_driver import put
from tests.support.wire_server import WireServer, whole


@pytest.mark.parametrize(
    ("agent", "fix"),
    [("claude_code", "CLAUDE_CLI_PATH"), ("codex", "CODEX_CLI_PATH"), ("openclaw", "openclaw gateway run")],
)
def test_a_missing_binary_or_gateway_says_what_to_do(server, agent, fix):
    assert fix in Chat(server).fail("hi", agent_name=agent)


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

    assert {"claude_code": "claude auth login", "codex": "codex login"}[rig.runtime.name] in message
    assert model.requests == []


@pytest.mark.only("openclaw")
def test_a_bad_token_names_its_setting(chat_with):
    assert "OPENCLAW_GATEWAY_TOKEN" in chat_with({"token": "wrong"}).fail("hi")


def test_a_disabled_endpoint_says_how_to_enable_it(serve):
    with WireServer() as gateway:
        gateway.reply(whole(b"Not Found", 404, "text/plain"))

        message = Chat(serve(openclaw_api_url=gateway.url)).fail("hi", agent_name="openclaw")

    assert "chatCompletions.enabled" in message
