"""An ACP agent that Turnwire cannot make ask, but that asks anyway."""

import sys

import pytest

from tests.contract.rig import Chat
from tests.support.chat_driver import FAKE_AGENT
from tests.support.server import Server

FAKE = {"runtime": "acp", "command": [sys.executable, FAKE_AGENT]}
ASK = "say(json.dumps(ask('rm -r .')))"


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    agents = {"fake": FAKE, "free": FAKE | {"execution_mode": "autonomous"}}
    with Server(tmp_path_factory.mktemp("fake"), agent_name="fake", agents=agents) as server:
        yield server


def test_its_user_is_asked_while_nobody_has_chosen_a_mode(server):
    with Chat(server) as chat:
        stream = chat.start(ASK)
        chat.answer(stream, False)

        assert "reject_once" in stream.finish().text


@pytest.mark.parametrize("choice", [{"execution_mode": "autonomous"}, {"agent_name": "free"}])
def test_nobody_is_asked_once_a_prompt_or_the_settings_choose_autonomous(server, choice):
    with Chat(server) as chat:
        stream = chat.say(ASK, **choice)

        assert ("allow_once" in stream.text, stream.data("permission-request")) == (True, [])


def test_a_prompt_cannot_choose_a_mode_that_would_not_hold(server):
    reply = server.post("/api/chat/prompt", {"text": ASK, "execution_mode": "auto_edit"})

    assert (reply.status_code, "it has only autonomous" in reply.text) == (400, True)
