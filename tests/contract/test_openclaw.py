"""What is particular to the OpenClaw gateway."""

import pytest

from tests.support.chat_driver import Chat
from tests.support.client import wait_for
from tests.support.mock_model import Fail, OutOfRoom, Pause, Think, Tokens
from turnwire.adapters import AgentError, LengthLimit, Usage
from turnwire.adapters.openclaw import OpenClaw

pytestmark = pytest.mark.only("openclaw")


def indexed_key(chat, prefix):
    """The session's key in its project's index, once the gateway has a session of that name and `prefix`."""
    wait_for(
        lambda: any(
            key.startswith(prefix) and row["nativeSessionId"] == key for key, row in chat.index.items()
        )
    )
    [key] = chat.index
    return key


def test_a_session_moves_to_another_gateway_agent_with_its_history_and_stays_there(rig, chat, model):
    model.reply("first-answer")
    chat.say("first-prompt")
    assert indexed_key(chat, "agent:main:") == f"agent:main:web:{chat.session_id}"

    chat.say("second-prompt", model="openclaw/research")
    key = indexed_key(chat, "agent:research:web:")
    (chat.workspace / ".xo/sessions/sessionslist.json").unlink()
    chat.say("third-prompt")

    assert indexed_key(chat, "agent:") == key
    assert rig.told("first-prompt", "first-answer", "second-prompt") == [1, 1, 1]


def test_an_unknown_gateway_agent_is_named(chat):
    assert "Unknown agent 'nope'" in chat.fail("hi", model="openclaw/nope")


def test_a_session_whose_id_cannot_be_a_gateway_key_is_resumed(rig, chat, model):
    chat.session_id = "Upper+Case"
    chat.say("first-prompt", agent_name="scripted")

    chat.say("second-prompt", agent_name="openclaw")
    chat.say("third-prompt")

    assert any(
        said.endswith("third-prompt") and "<transcript>" not in said for said in model.requests[-1].said()
    )
    assert rig.told("<transcript>", "second-prompt") == [1, 1]


def test_the_default_is_main_on_a_gateway_that_names_none(chat):
    chat.say("hi", model="openclaw/default")

    assert indexed_key(chat, "agent:").startswith("agent:main:web:")


@pytest.fixture
def direct(rig, model, tmp_path):
    """Opens a chat with the adapter itself, on the rig's gateway."""
    return lambda **settings: Chat(OpenClaw(OpenClaw.Settings(**rig.runtime.settings, **settings)), tmp_path)


def test_each_request_has_the_system_prompt_of_its_own_turn(direct, model):
    with direct(system_prompt=lambda turn: f"RULE-{turn.text.upper()}") as chat:
        for text in "one", "two":
            assert chat.say(text).error is None

    request = model.requests[-1]
    assert "RULE-TWO" in "".join(request.said("system", "developer"))
    assert (request.text.count("RULE-TWO"), request.text.count("RULE-ONE")) == (1, 0)


def test_erasing_deletes_each_session_that_was_used_and_says_how_to_remove_the_archives(direct, model):
    noted = []
    with direct() as erased, direct() as other:
        other.say("other-words")
        for agent in "main", "research", "nope":
            erased.say("erased-words", model=f"openclaw/{agent}", note_session=noted.append)
        assert [key.split(":")[1] for key in noted] == ["main", "research", "nope"]
        keys = {*noted, "*", "agent:main:../..", other.state["session"][:-1]}

        with pytest.raises(AgentError, match=r"has deleted the sessions.*`sqlite3 ") as left:
            erased.adapter.erase_sessions(keys)
        erased.adapter.erase_sessions(keys)

        assert [key in str(left.value) for key in noted] == [True, True, False]
        erased.history.clear()
        for key in noted[:2]:
            assert erased.say("again", state={"session": key}).error is None
            assert "erased-words" not in model.requests[-1].text
        other.say("again")
        assert "other-words" in model.requests[-1].text
        assert "<transcript>" not in model.requests[-1].text


def used(outcome):
    return sum(outcome.of(Usage), Usage())


@pytest.mark.parametrize(("ending", "tokens"), [("answer", 7_718), ("failure", 7_700), ("stop", 8_800)])
def test_the_calls_of_a_hidden_tool_loop_are_counted_however_the_turn_ends(
    rig, direct, model, ending, tokens
):
    with direct() as chat:
        chat.say("first-prompt")
        for _ in range(7):
            model.reply(rig.runtime.shell("true"), Tokens(900, 100, cached=100))
        model.always({"answer": "done", "failure": Fail(400), "stop": (pause := Pause())}[ending])

        running = chat.start("go")
        if ending == "stop":
            pause.wait_until_reached()
            chat.cancel()

        assert (used(running.result()).tokens, used(chat.last).estimated) == (tokens, ending == "stop")


def test_a_compaction_is_estimated(direct, model):
    with direct() as chat:
        chat.say("one")
        model.reply("OK", Tokens(1_990_000, 10))
        chat.say("two")

        usages = used(chat.say("three")), used(chat.say("four"))

    assert len(model.requests) == 5
    assert [(usage.tokens, usage.estimated) for usage in usages] == [(1_990_028, True), (18, False)]


def test_a_hidden_tool_loop_is_stopped_once_it_has_spent_the_budget(rig, chat_with, model):
    chat = chat_with(user_tokens_per_day=2_500)
    for _ in range(3):
        model.reply(rig.runtime.shell("true"), Tokens(900, 100))
    model.reply(Pause(20), "done")

    assert "user_tokens_per_day" in chat.fail("go")
    assert chat.server.get("/api/chat/usage").json()["day"]["tokens"] >= 3_000


def test_thinking_that_takes_all_the_room_is_a_length_limit_and_no_error(direct, model):
    model.always(Think("Hm."), OutOfRoom())
    with direct() as chat:
        outcome = chat.say("hi")

    assert (outcome.of(LengthLimit), outcome.error) == ([LengthLimit()], None)
