"""What is particular to Codex, on the real binary."""

import json
import sqlite3
import uuid
from contextlib import closing, suppress

import pytest

from tests.support.chat_driver import processes_tagged, put
from tests.support.client import wait_for
from tests.support.mock_model import Call, Cut, Fail, OutOfRoom, Pause, Raw, Tokens
from turnwire.adapters import Handoff, LengthLimit, Message, Retraction, Text, Usage
from turnwire.adapters.events import Declined, Retrying

pytestmark = pytest.mark.agents


def test_a_change_of_mode_changes_the_sandbox_and_keeps_the_thread_and_the_users_config(real, model):
    runtime, chat = real("codex", model="the-model")
    config = runtime.home / ".codex/config.toml"
    before = config.read_text()
    chat.say("first-prompt", mode="plan")
    thread = chat.state["session"]
    assert "danger-full-access" not in model.requests[-1].text

    chat.say("second-prompt", mode="autonomous")

    assert "danger-full-access" in model.requests[-1].text
    assert (chat.state["session"], model.requests[-1].body["model"]) == (thread, "the-model")
    assert config.read_text() == before


def test_a_retry_withdraws_the_broken_text_and_counts_no_token_twice(real, model):
    _, chat = real("codex", options={"retries": 2})
    for restart in False, False, True:
        if restart:
            chat.cool()
        model.reply("bro", "ken", Pause(0.3), Cut())
        model.reply("whole", Tokens(input=3, output=4, cached=5))

        outcome = chat.say("hi")

        assert (outcome.text, outcome.of(Retraction)) == ("whole", [Retraction(6)])
        assert outcome.of(Usage) == [Usage(input=3, output=4, cache_read=5, model="gpt-5.5")]


def test_a_cut_stream_that_is_not_retried_fails_and_keeps_its_text(real, model):
    _, chat = real("codex")
    model.reply("partial", Pause(0.3), Cut())

    outcome = chat.say("hi")

    assert outcome.text == "partial"
    assert "disconnected" in outcome.error


def test_running_out_of_room_is_a_length_limit_and_no_error(real, model):
    _, chat = real("codex")
    model.reply("long", OutOfRoom())

    outcome = chat.say("hi")

    assert (outcome.text, outcome.of(LengthLimit), outcome.error) == ("long", [LengthLimit()], None)


@pytest.mark.parametrize("after_a_tool", [False, True])
def test_a_refusal_that_codex_drops_is_no_plain_success(real, model, after_a_tool):
    runtime, chat = real("codex")
    message = {"type": "message", "role": "assistant", "id": "m1"}
    events = [
        {"type": "response.output_item.added", "item": message | {"content": []}},
        {"type": "response.refusal.delta", "item_id": "m1", "delta": "No."},
        {
            "type": "response.output_item.done",
            "item": message | {"content": [{"type": "refusal", "refusal": "No."}]},
        },
    ]
    if after_a_tool:
        model.reply("Looking.", runtime.shell("true"))
    model.reply(*(Raw(b"data: %s\n\n" % json.dumps(event).encode()) for event in events))

    assert chat.say("hi").of(Declined) == [Declined()]
    assert chat.say("again").of(Declined) == []


def test_only_agent_type_calls_a_skill(real, model):
    _, chat = real("codex")
    skill = chat.workspace / ".agents/skills/greet/SKILL.md"
    put(skill, "---\nname: greet\ndescription: Greets\n---\nSKILL-TEXT")
    chat.history.append(Message("user", [Text("earlier $greet")]))
    text = f"echo $HOME $5 $greeting, $greet. [$other]({skill}) [$greet] (skill://{skill})"

    chat.say(text)

    request = model.requests[-1]
    assert "SKILL-TEXT" not in request.text
    assert "".join(request.said("user")).endswith(text)
    assert "echo $HOME $5 $greeting" in request.text

    chat.say("hi", skill="greet")

    assert "SKILL-TEXT" in model.requests[-1].text


def test_a_sub_agent_is_a_handoff_that_keeps_its_words(real, model):
    _, chat = real("codex")
    model.reply(Call("multi_agent_v1.spawn_agent", {"message": "a task"}))
    model.always(lambda request: [Pause(0.5), "parent"] if "the-prompt" in request.text else ["child"])

    outcome = chat.say("the-prompt")

    assert outcome.of(Handoff) == [Handoff("sub-agent")]
    assert set(outcome.text.split()) == {"parent"}


def test_a_models_error_is_shown_without_its_envelope(real, model):
    _, chat = real("codex")
    model.reply(Fail(400, "no such model"))

    assert chat.say("hi").error == "Codex: no such model"


def test_the_key_that_its_config_names_is_needed_and_inherited(real, model, monkeypatch):
    _, chat = real("codex", env={"MOCK_API_KEY": None})
    assert "MOCK_API_KEY" in chat.adapter.check().detail
    assert "MOCK_API_KEY" in chat.say("hi").error

    monkeypatch.setenv("MOCK_API_KEY", "from-the-server")

    assert chat.say("hi").error is None
    assert model.requests[-1].headers["authorization"] == "Bearer from-the-server"


def test_a_missing_login_says_how_to_log_in(real):
    runtime, chat = real("codex")
    config = runtime.home / ".codex/config.toml"
    put(config, config.read_text().replace('env_key = "MOCK_API_KEY"', "requires_openai_auth = true"))

    assert "codex login" in chat.say("hi").error
    assert not chat.adapter.check().ready


def test_a_process_that_is_given_up_before_its_greeting_is_ended(real, model):
    _, chat = real("codex")
    tag = uuid.uuid4().hex

    def has_index_open():
        return any("state_" in file.path for each in processes_tagged(tag) for file in each.open_files())

    chat.say("hi", worker_tag=tag, clear=lambda _: not (processes_tagged(tag) and wait_for(has_index_open)))

    wait_for(lambda: not processes_tagged(tag), 20)
    assert not model.requests


def test_a_stop_while_it_indexes_its_threads_does_not_lock_it_out(real):
    runtime, chat = real("codex")
    chat.say("hi")
    chat.cool()
    home = runtime.home / ".codex"
    [rollout], thread = home.glob("sessions/**/*.jsonl"), chat.state["session"]
    for copy in (str(uuid.uuid4()) for _ in range(300)):
        put(rollout.with_name(rollout.name.replace(thread, copy)), rollout.read_text().replace(thread, copy))
    for file in home.glob("state_*"):
        file.unlink()

    def indexing():
        for file in home.glob("state_*.sqlite"):
            with suppress(sqlite3.Error), closing(sqlite3.connect(file)) as index:
                return index.execute("SELECT 1 FROM backfill_state WHERE status != 'pending'").fetchone()
        return None

    running = chat.start("stopped")
    wait_for(indexing)
    chat.cancel()

    assert running.result().error is None
    assert chat.say("next").text == "OK"


def test_a_variable_for_a_header_that_is_held_back_is_named(real, model, monkeypatch):
    def configured(**settings):
        runtime, chat = real("codex", **settings)
        config = runtime.home / ".codex/config.toml"
        put(config, config.read_text() + 'env_http_headers = { X-Team = "TEAM", X-Optional = "UNSET" }')
        return chat

    monkeypatch.setenv("TEAM", "blue")

    readiness = configured().adapter.check()
    assert not readiness.ready
    assert 'pass_env = ["TEAM"]' in readiness.detail

    chat = configured(pass_env=["TEAM"])
    assert chat.adapter.check().ready
    chat.say("hi")
    assert model.requests[-1].headers["x-team"] == "blue"


def test_a_wait_that_the_model_asked_for_is_shown(real, model):
    _, chat = real("codex", options={"retries": 1})
    for wait, seconds in ("0.1s", 0.1), ("20ms", 0.02):
        error = {"code": "rate_limit_exceeded", "message": f"Slow down. Please try again in {wait}."}
        failure = json.dumps({"type": "response.failed", "response": {"error": error}})
        model.reply(Raw(f"data: {failure}\n\n".encode()), Raw(b""))

        outcome = chat.say("hi")

        assert (outcome.of(Retrying), outcome.text) == ([Retrying(seconds)], "OK")
