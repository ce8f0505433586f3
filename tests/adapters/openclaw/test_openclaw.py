"""What needs no gateway. tests/contract/test_openclaw.py has a real one."""

from pathlib import Path

import pytest

from tests.support.wire_server import CLOSE, WireServer, unused_url, whole
from turnwire.adapters import AgentError, State, Turn
from turnwire.adapters.openclaw import OpenClaw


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
        server.reply(whole(b"data: [DONE]\n\n", kind="text/event-stream"))
        state = {"session": "agent:main:main"}
        assert list(openclaw(url=server.url).run(turn(state=state))) == [State(state)]


@pytest.mark.parametrize(
    ("given", "kept"),
    [(" OpenClaw/Research", "openclaw/research"), ("openclaw/default", "openclaw/main"), ("a/gpt", None)],
)
def test_model_picks_a_gateway_agent_or_is_ignored(given, kept):
    assert openclaw().check_model(given) == kept


def test_a_model_that_would_change_the_session_key_is_refused():
    with pytest.raises(ValueError, match="openclaw/<agent>"):
        openclaw().check_model("openclaw/main:web:other")
