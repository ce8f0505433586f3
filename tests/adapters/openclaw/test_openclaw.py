"""Gateways that are set up otherwise than the one in tests/contract/test_openclaw.py."""

import json
from pathlib import Path

import pytest

from tests.support import runtimes
from tests.support.wire_server import CLOSE, WireServer, unused_url, whole
from turnwire.adapters import AgentError, State, Text, Turn
from turnwire.adapters.openclaw import OpenClaw

ANSWER = whole(
    b'data: {"choices": [{"delta": {"content": "OK"}}]}\n\ndata: [DONE]\n\n', kind="text/event-stream"
)


def openclaw(**settings):
    return OpenClaw(OpenClaw.Settings(**settings))


def turn(**fields):
    return Turn(text="hi", workspace=Path(), **fields)


def assert_turn_and_check_say(adapter, fix):
    with pytest.raises(AgentError, match=fix) as failure:
        list(adapter.run(turn()))
    assert (adapter.check().ready, adapter.check().detail) == (False, str(failure.value))


@pytest.mark.parametrize("token", [None, "wrong"])
def test_a_refused_token_names_its_setting(token):
    with WireServer() as server:
        server.replies.extend([(whole(b"unauthorized", 401, "text/plain"), CLOSE)] * 3)
        assert_turn_and_check_say(openclaw(url=server.url, token=token), "OPENCLAW_GATEWAY_TOKEN")


def test_an_unreachable_gateway_says_how_to_start_it():
    assert_turn_and_check_say(openclaw(url=unused_url()), "openclaw gateway run.*OPENCLAW_API_URL")


@pytest.mark.parametrize(
    ("reply", "fix"),
    [
        (whole(b"Not Found", 404, "text/plain"), "chatCompletions.enabled"),
        (whole(b"<html>", 200, "text/html"), "OPENCLAW_API_URL"),
        (b"HTTP/1.1 307 X\r\nLocation: /there\r\nContent-Length: 0\r\n\r\n", "OPENCLAW_API_URL"),
    ],
)
def test_an_address_with_no_chat_endpoint_says_what_to_set(reply, fix):
    with WireServer() as server:
        server.replies.extend([(reply, CLOSE)] * 3)
        assert_turn_and_check_say(openclaw(url=server.url), fix)


def test_a_gateway_with_no_history_endpoint_is_trusted_to_have_the_session():
    with WireServer() as server:
        server.reply(whole(b"Not Found", 404, "text/plain"))
        server.reply(ANSWER)
        state = {"session": "agent:main:main"}
        assert list(openclaw(url=server.url).run(turn(state=state))) == [State(state), Text("OK")]


@pytest.mark.parametrize(
    ("given", "kept"),
    [
        (" OpenClaw/Research", "openclaw/research"),
        ("openclaw/default", "openclaw/default"),
        ("openclaw:ops", "openclaw/ops"),
        ("agent:Ops", "openclaw/ops"),
        *((ignored, None) for ignored in ("a/gpt", "llama3:8b", "agent:a b", "openclaw")),
    ],
)
def test_model_picks_a_gateway_agent_or_is_ignored(given, kept):
    assert openclaw().check_model(given) == kept


def test_a_model_that_would_change_the_session_key_is_refused():
    with pytest.raises(ValueError, match="openclaw/<agent>"):
        openclaw().check_model("openclaw/main:web:other")


@pytest.mark.agents
def test_a_gateway_whose_only_agent_is_not_main_works(model, open_chat, tmp_path):
    with runtimes.openclaw(model, tmp_path, agents=["ops"]) as runtime:
        adapter = openclaw(**runtime.settings)
        for name in "gpt-4o", "openclaw/default", "agent:ops":
            chat = open_chat(adapter)
            for prompt in "first-prompt", "second-prompt":
                assert chat.say(prompt, model=adapter.check_model(name)).error is None

            assert chat.state["session"].startswith("agent:ops:web:")
            assert "first-prompt" in model.requests[-1].text
            assert "<transcript>" not in model.requests[-1].text


def refused(message):
    return whole(json.dumps({"error": {"message": message}}).encode(), 400)


def listing(*agents):
    names = ["openclaw", "openclaw/default", *(f"openclaw/{agent}" for agent in agents)]
    return whole(json.dumps({"data": [{"id": name} for name in names]}).encode())


def test_the_gateways_own_default_is_used_when_it_is_asked_for():
    with WireServer() as server:
        server.reply(listing("ops", "main"))
        server.reply(refused("Missing user message in `messages`."))
        server.reply(ANSWER)

        state, _ = openclaw(url=server.url).run(turn(model="openclaw/default"))

    assert state.data["session"].startswith("agent:ops:")


def test_a_gateway_with_neither_main_nor_a_default_has_its_agents_listed():
    with WireServer() as server:
        server.reply(refused("Unknown agent 'main'."))
        server.reply(listing("ops", "research"))
        server.reply(refused("Multiple agents are configured, but this operation has no explicit owner."))

        with pytest.raises(AgentError, match="openclaw/ops, openclaw/research"):
            list(openclaw(url=server.url).run(turn()))


def test_a_gateway_whose_policy_hides_its_session_tools_has_the_command_to_erase_named():
    with WireServer() as server:
        server.reply(whole(b'{"messages": []}'))
        server.reply(whole(b'{"error": {"type": "not_found", "message": "Tool not available"}}', 404))

        with pytest.raises(AgentError, match=r"not available.*`openclaw sessions delete agent:main:a --yes`"):
            openclaw(url=server.url).erase_sessions(["agent:main:a", "agent:main:a; reboot"])


def test_an_unreachable_gateway_does_not_count_as_erased():
    with pytest.raises(AgentError, match="openclaw sessions delete agent:main:a agent:main:b"):
        openclaw(url=unused_url()).erase_sessions(["agent:main:b", "agent:main:a"])
