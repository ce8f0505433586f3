"""A turn streams, is remembered, and fails loudly."""

import pytest

from tests.contract.rig import error_of, read_until
from tests.support.chat_driver import put
from tests.support.client import wait_for
from tests.support.mock_model import Cut, Fail, Pause, Think, Tokens


@pytest.mark.one_sandbox
def test_an_answer_streams_as_the_model_writes_it_and_resumes_from_a_cursor(rig, chat, model):
    thoughts = [Think("Hm.")] * rig.can("reasoning")  # after reasoning, OpenClaw holds the text back
    model.reply(*thoughts, "Hello", pause := Pause(), " there,", " é😀", Tokens(input=30, output=40))

    with chat.start("hi") as first:
        read_until(first, "Hello")
    pause.release()
    rest = rig.server.stream(first.ids, first.cursor).finish()

    assert first.events[0] == "session-created"
    assert first.data("reasoning-delta") == [{"text": thought.text} for thought in thoughts]
    assert rest.text == " there, é😀"
    assert (rest.last.event, rest.last.data["finish_reason"]) == ("done", "stop")
    assert [rest.last.data["usage"][kind] for kind in ("input_tokens", "output_tokens")] == [30, 40]
    assert chat.history == [("user", "hi"), ("assistant", "Hello there, é😀")]


def test_a_session_remembers_from_turn_to_turn_and_across_a_restart(rig, chat, model):
    model.reply("first-answer")
    model.reply("second-answer")
    chat.say("first-prompt")
    assert chat.say("second-prompt").text == "second-answer"
    assert rig.told("first-prompt", "first-answer") == [1, 1]

    rig.server.restart()

    assert chat.say("third-prompt").text == "OK"
    assert rig.told("first-prompt", "first-answer", "second-answer", "<transcript>") == [1, 1, 1, 0]


@pytest.mark.parametrize("skill", [None, pytest.param("greet", marks=pytest.mark.needs("skills"))])
@pytest.mark.one_sandbox
def test_a_users_text_reaches_the_model_as_typed(rig, chat, model, tmp_path, skill):
    put(tmp_path / "private.txt", "THE-PRIVATE")
    for folder in ".claude", ".agents":
        put(
            chat.workspace / folder / "skills/greet/SKILL.md",
            "---\nname: greet\ndescription: Hi\n---\nTHE-SKILL",
        )
    texts = ["--version", "/clear", "/init", f"see @{tmp_path}/private.txt", "!touch a"]
    if rig.runtime.gateway:
        texts += ["/new", "/reset", "/status", "/think high so"]
    texts.append("é😀 x" * 125_000)

    for text in texts:
        assert chat.say(text, agent_type=skill).text == "OK"
        assert text in model.requests[-1].text

    assert not any("THE-PRIVATE" in request.text for request in model.requests)
    assert ("THE-SKILL" in model.requests[-1].text) == bool(skill)
    assert [text for role, text in chat.history if role == "user"] == texts


@pytest.mark.one_sandbox
def test_a_models_error_fails_the_turn_and_the_next_one_works(rig, chat, model):
    model.always(Fail(400, "out of credit"))

    assert "out of credit" in chat.fail("first-prompt")

    model.always("OK")
    assert chat.say("second-prompt").text == "OK"
    assert "first-prompt" in model.requests[-1].text


def test_a_crash_fails_the_turn_and_the_next_one_knows_what_was_shown(rig, chat, model):
    model.reply("partial-answer", pause := Pause(), Cut())
    stream = chat.start("first-prompt")
    read_until(stream, "partial-answer")

    if gateway := rig.runtime.gateway:
        gateway.kill()
        gateway.launch()
        wait_for(lambda: len(model.requests) == 2, 120, "the gateway to take the turn up on its own")
    elif rig.can("spawns_process"):
        chat.kill()
    else:
        pause.release()

    assert error_of(stream) == rig.server.messages(chat.session_id)[-1]["data"]["error"]
    assert chat.history[-1] == ("assistant", "partial-answer")
    assert chat.say("second-prompt").text == "OK"
    assert rig.told("first-prompt", "partial-answer") == [1, 1]


@pytest.mark.only("claude_code")
def test_a_retry_resets_the_text(rig, chat_with, model):
    chat = chat_with({"env": rig.runtime.settings["env"] | {"CLAUDE_CODE_MAX_RETRIES": "2"}})
    model.reply("Let me look.", rig.runtime.shell("ls"))
    model.reply("bro", "ken", pause := Pause(), Cut())
    model.reply("Whole.")
    stream = chat.start("hi")
    read_until(stream, "Let me look.\n\nbroken")

    pause.release()

    assert stream.finish().data("text-reset") == [{"text": "Let me look."}]
    assert stream.text == chat.history[-1][1] == "Let me look.\n\nWhole."


@pytest.mark.needs("skills")
def test_a_skill_is_found_by_the_name_that_its_author_gave_it(chat, model):
    for folder in ".claude", ".agents":
        skill = "---\nname: my_notes\ndescription: Hi\n---\nTHE-SKILL"
        put(chat.workspace / folder / "skills/my_notes/SKILL.md", skill)

    chat.say("hi", agent_type="my_notes")

    assert "THE-SKILL" in model.requests[-1].text
