"""On a real gateway, but for the faults that it cannot be made to have."""

import uuid
from pathlib import Path

import pytest

from tests.support import runtimes
from tests.support.mock_model import MockModel
from tests.support.wire_server import CLOSE, WireServer, unused_url, whole
from turnwire.adapters import AgentError, Message, State, Text, Turn
from turnwire.adapters.openclaw import OpenClaw

EARLIER = [Message("user", [Text("my name is Ada")]), Message("assistant", [Text("noted, Ada")])]


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    with MockModel() as model, runtimes.openclaw(model, tmp_path_factory.mktemp("openclaw")) as runtime:
        yield model, runtime.settings


@pytest.fixture
def model(rig):
    rig[0].reset()
    return rig[0]


@pytest.fixture
def gateway(rig):
    return openclaw(**rig[1])


def openclaw(**settings):
    return OpenClaw(OpenClaw.Settings(**settings))


def turn(text, history=(), **fields):
    fields = {"session_id": str(uuid.uuid4()), "opens_session": not history, **fields}
    return Turn(text=text, workspace=Path(), history=lambda n: list(history)[-(n or 0) :], **fields)


def state_of(events):
    return [event.data for event in events if isinstance(event, State)][-1]


@pytest.mark.parametrize("state", [{}, {"session": "agent:main:web:lost"}, {"session": "cron:x"}])
def test_a_session_that_the_gateway_lacks_is_opened_anew_with_the_transcript(gateway, model, state):
    key = state_of(gateway.run(turn("who?", EARLIER, state=state, session_id="lost")))["session"]
    assert key.startswith("agent:main:web:lost-")
    assert "noted, Ada" in model.requests[-1].text


def test_another_gateway_agent_gets_its_own_session_and_keeps_it(gateway, model):
    state = state_of(gateway.run(turn("hi")))
    state = state_of(gateway.run(turn("who?", EARLIER, state=state, model="openclaw/research")))
    assert state["session"].startswith("agent:research:web:")
    assert "noted, Ada" in model.requests[-1].text
    assert state_of(gateway.run(turn("and?", EARLIER, state=state))) == state


def test_a_session_id_that_cannot_be_a_key_still_works(gateway, model):
    state = state_of(gateway.run(turn("hi", session_id="É/../x\r\n")))
    assert state_of(gateway.run(turn("again", EARLIER, state=state))) == state


@pytest.mark.parametrize(
    "text",
    ["/clear", "/new", "/reset", "/status", "/think high so", "--version", "@/some/file", "é😀 " * 150_000],
    ids=lambda text: text[:12],
)
def test_a_users_text_is_only_text(gateway, model, text):
    list(gateway.run(turn(text)))
    assert text.strip() in model.requests[0].text


def test_an_unknown_gateway_agent_is_named(gateway):
    with pytest.raises(AgentError, match="Unknown agent 'nope'"):
        list(gateway.run(turn("hi", model="openclaw/nope")))


def test_a_check_calls_no_model(gateway, model):
    assert gateway.check().ready
    assert model.requests == model.asides == []


def assert_turn_and_check_say(adapter, fix):
    with pytest.raises(AgentError, match=fix) as failure:
        list(adapter.run(turn("hi")))
    assert (adapter.check().ready, adapter.check().detail) == (False, str(failure.value))


@pytest.mark.parametrize("token", [None, "wrong"])
def test_a_bad_token_names_its_setting(rig, token):
    assert_turn_and_check_say(openclaw(url=rig[1]["url"], token=token), "OPENCLAW_GATEWAY_TOKEN")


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
        assert list(openclaw(url=server.url).run(turn("hi", EARLIER, state=state))) == [State(state)]


@pytest.mark.parametrize(
    ("given", "kept"),
    [(" OpenClaw/Research", "openclaw/research"), ("openclaw/default", "openclaw/main"), ("a/gpt", None)],
)
def test_model_picks_a_gateway_agent_or_is_ignored(given, kept):
    assert openclaw().check_model(given) == kept


def test_a_model_that_would_change_the_session_key_is_refused():
    with pytest.raises(ValueError, match="openclaw/<agent>"):
        openclaw().check_model("openclaw/main:web:other")
