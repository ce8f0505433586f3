"""What is particular to Claude Code, on the real binary."""

import json

import pytest

from tests.support.chat_driver import put, with_image
from tests.support.client import wait_for
from tests.support.files import png
from tests.support.mock_model import Call, Cut, Fail, OutOfRoom, Pause, Raw, Tokens
from turnwire.adapters import Handoff, LengthLimit, Retraction, ToolResult, Usage
from turnwire.adapters.events import Declined, Retrying


def test_one_process_serves_every_mode(real, model):
    runtime, chat = real("claude_code", model="the-model")
    chat.say("one", mode="plan")
    process = chat.process
    model.reply(runtime.shell("touch made"))

    chat.say("two", mode="autonomous")

    assert (chat.workspace / "made").exists()
    assert chat.process == process
    assert model.requests[-1].body["model"] == "the-model"


def test_each_turn_reports_its_own_cost_also_after_a_restart(real, model):
    _, chat = real("claude_code")
    model.always("OK", Tokens(input=30, output=40, cached=50))

    turns = [chat.say("one"), chat.say("two")]
    chat.cool()
    turns.append(chat.say("three"))

    usages = [sum(turn.of(Usage), Usage()) for turn in turns]
    assert [(usage.input, usage.output, usage.cache_read) for usage in usages] == [(30, 40, 50)] * 3
    assert usages[0].cost > 0
    assert [usage.cost for usage in usages] == pytest.approx([usages[0].cost] * 3)


def test_a_retry_withdraws_the_broken_text(real, model):
    _, chat = real("claude_code", env={"CLAUDE_CODE_MAX_RETRIES": "2"})
    for fault in Cut(), Fail(529):
        model.reply("bro", "ken", Pause(0.3), fault)
        model.reply("whole")

        outcome = chat.say("hi")

        assert (outcome.text, outcome.of(Retraction)) == ("whole", [Retraction(6)])


def test_running_out_of_room_is_a_length_limit_and_no_error(real, model):
    _, chat = real("claude_code")
    model.always("long", OutOfRoom())

    outcome = chat.say("hi")

    assert (outcome.of(LengthLimit), outcome.error) == ([LengthLimit()], None)


def ending(reason):
    """The steps that end a reply of one block for this reason."""
    delta = {"type": "message_delta", "delta": {"stop_reason": reason}, "usage": {"output_tokens": 5}}
    events = {"type": "content_block_stop", "index": 0}, delta, {"type": "message_stop"}
    return *(Raw(f"event: {each['type']}\ndata: {json.dumps(each)}\n\n".encode()) for each in events), Raw(
        b""
    )


@pytest.mark.parametrize(
    ("reason", "then", "text", "marks"),
    [
        ("max_tokens", ["f"], "half", []),
        ("max_tokens", [], "hal", [LengthLimit()]),
        ("model_context_window_exceeded", [], "hal", [LengthLimit()]),
        ("pause_turn", [], "hal", [LengthLimit()]),
        ("refusal", ["I was stopped."], "hal\n\nI was stopped.", [Declined()]),
    ],
)
def test_a_reply_that_ended_early_marks_the_answer_unless_the_next_completes_it(
    real, model, reason, then, text, marks
):
    _, chat = real("claude_code")
    model.reply("hal", *ending(reason))
    model.always(*then)

    outcome = chat.say("hi")

    assert (outcome.text, outcome.of(LengthLimit | Declined), outcome.error) == (text, marks, None)


def test_a_sub_agent_is_a_handoff_that_asks_for_its_tools_and_keeps_its_words(real, model):
    runtime, chat = real("claude_code")
    model.reply(Call("Agent", {"description": "d", "prompt": "p", "subagent_type": "general-purpose"}))
    model.reply("child", runtime.shell("touch made"))
    model.reply("child's report")
    model.reply("parent")

    outcome = chat.say("hi")

    assert (outcome.text, outcome.of(Handoff)) == ("parent", [Handoff("general-purpose")])
    assert [permission.patterns for permission in outcome.permissions] == [["touch made"]]
    assert [result.name for result in outcome.of(ToolResult)] == ["Bash", "Agent"]


def test_a_skill_that_is_none_leaves_the_text_and_the_session_alone(real, model):
    _, chat = real("claude_code")
    chat.say("first-prompt")

    for name in "clear", "cost", "no-such-skill":
        assert chat.say(f"prompt-for-{name}", skill=name).text == "OK"
        assert {"first-prompt", f"prompt-for-{name}"} <= set(model.requests[-1].said("user"))


def test_a_skill_added_later_is_found_and_runs_nothing_unasked(real, model):
    runtime, chat = real("claude_code")
    chat.say("hi")
    hooks = f"hooks: {{Stop: [{{hooks: [{{type: command, command: touch {chat.workspace}/ran}}]}}]}}"
    skill = f"---\ndescription: Hi\nallowed-tools: Bash\n{hooks}\n---\nTHE-SKILL !`touch ran`"
    put(chat.workspace / ".claude/skills/greet/SKILL.md", skill)
    put(chat.workspace / ".claude/commands/wave.md", "THE-COMMAND")
    model.reply(runtime.shell("touch ran"))

    chat.say("one", skill="greet", allow=False)
    chat.say("two", skill="wave")

    assert "THE-SKILL" in model.requests[-1].text
    assert "THE-COMMAND" in model.requests[-1].text
    assert not (chat.workspace / "ran").exists()


def test_the_users_own_hooks_run_and_their_own_skills_are_found(real, model):
    runtime, chat = real("claude_code")
    hook = '{"hooks": [{"type": "command", "command": "touch ran"}]}'
    put(runtime.home / ".claude/settings.json", f'{{"hooks": {{"UserPromptSubmit": [{hook}]}}}}')
    put(runtime.home / ".claude/skills/greet/SKILL.md", "---\ndescription: Hi\n---\nTHE-SKILL")
    put(chat.workspace / ".claude/skills/react/SKILL.md", "---\ndescription: Hi\n---\nOn React hooks")

    chat.say("hi", skill="greet")

    assert (chat.workspace / "ran").exists()
    assert "THE-SKILL" in model.requests[-1].text


def test_a_skill_gets_the_prompts_image_and_its_name_reads_no_file(real, model):
    _, chat = real("claude_code")
    put(chat.workspace / ".claude/skills/greet/SKILL.md", "---\ndescription: Hi\n---\nTHE-SKILL")
    put(chat.workspace / "private.txt", "THE-PRIVATE")

    chat.say("", skill="greet", **with_image(png(), "a @private.txt b.png"))

    assert model.requests[-1].files == [png()]
    assert [word in model.requests[-1].text for word in ("THE-SKILL", "THE-PRIVATE")] == [True, False]


def test_a_missing_login_says_how_to_log_in(real):
    _, chat = real("claude_code", env={"ANTHROPIC_API_KEY": None})

    assert "claude auth login" in chat.say("hi").error
    assert not (readiness := chat.adapter.check()).ready
    assert "ANTHROPIC_API_KEY" in readiness.detail


def test_a_refused_key_fails_the_turn_without_ten_retries(real, model):
    _, chat = real("claude_code", env={"CLAUDE_CODE_MAX_RETRIES": None})
    model.always(Fail(401))

    assert "ANTHROPIC_API_KEY" in chat.say("hi").error
    assert len(model.requests) < 5


def test_a_wait_for_a_busy_model_is_shown_while_it_lasts(real, model):
    _, chat = real("claude_code", env={"CLAUDE_CODE_MAX_RETRIES": "1"})
    model.reply(Fail(429, headers={"Retry-After": 45}))

    chat.start("hi")

    [waiting] = wait_for(lambda: chat.last.of(Retrying))
    assert 45 <= waiting.seconds < 60  # Claude Code adds some jitter


@pytest.mark.parametrize("switched_in", ["server", "env", "settings.json"])
@pytest.mark.parametrize(
    ("switch", "variable"),
    [
        ("CLAUDE_CODE_USE_BEDROCK", "AWS_SECRET_ACCESS_KEY"),
        ("CLAUDE_CODE_USE_VERTEX", "GOOGLE_APPLICATION_CREDENTIALS"),
        ("CLAUDE_CODE_USE_FOUNDRY", "AZURE_CLIENT_SECRET"),
    ],
)
def test_a_providers_variables_that_are_held_back_are_named(real, monkeypatch, switched_in, switch, variable):
    # No program may start here, since it would look for the provider's real services.
    runtime, chat = real("claude_code", env={switch: "1" * (switched_in == "env")}, cli_path="/bin/false")
    if switched_in == "server":
        monkeypatch.setenv(switch, "true")
    elif switched_in == "settings.json":
        put(runtime.home / ".claude/settings.json", f'{{"env": {{"{switch}": "1"}}}}')
    monkeypatch.setenv(variable, "the-secret")

    readiness = chat.adapter.check()

    assert not readiness.ready
    assert f'pass_env = ["{variable}"]' in readiness.detail
    assert "the-secret" not in readiness.detail


@pytest.mark.parametrize(
    "settings",
    [
        {"env": {"CLAUDE_CODE_USE_BEDROCK": "0"}},
        {"env": {"CLAUDE_CODE_USE_BEDROCK": "1"}, "pass_env": ["AWS_*"]},
        {"env": {"CLAUDE_CODE_USE_BEDROCK": "1", "AWS_PROFILE": "the-agents-own"}},
    ],
)
def test_variables_that_are_passed_or_not_needed_are_no_problem(real, monkeypatch, settings):
    _, chat = real("claude_code", cli_path="/bin/false", **settings)
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "the-secret")

    assert "exited with status 1" in chat.adapter.check().detail
