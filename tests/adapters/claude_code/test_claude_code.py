"""What is particular to Claude Code, on the real binary."""

import pytest

from tests.support.chat_driver import put
from tests.support.mock_model import Call, Cut, Fail, OutOfRoom, Pause, Tokens
from turnwire.adapters import Handoff, LengthLimit, Retraction, ToolResult, Usage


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

    usages = [*chat.say("one").of(Usage), *chat.say("two").of(Usage)]
    chat.cool()
    usages += chat.say("three").of(Usage)

    assert [(usage.input, usage.output, usage.cache_read) for usage in usages] == [(30, 40, 50)] * 3
    assert usages[0].cost > 0
    assert [usage.cost for usage in usages] == pytest.approx([usages[0].cost] * 3)


@pytest.mark.parametrize("fault", [Cut(), Fail(529)])
def test_a_retry_withdraws_the_broken_text(real, model, fault):
    _, chat = real("claude_code", env={"CLAUDE_CODE_MAX_RETRIES": "2"})
    model.reply("bro", "ken", Pause(0.3), fault)
    model.reply("whole")

    outcome = chat.say("hi")

    assert (outcome.text, outcome.of(Retraction)) == ("whole", [Retraction(6)])


def test_running_out_of_room_is_a_length_limit_and_no_error(real, model):
    _, chat = real("claude_code")
    model.always("long", OutOfRoom())

    outcome = chat.say("hi")

    assert (outcome.of(LengthLimit), outcome.error) == ([LengthLimit()], None)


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


@pytest.mark.parametrize("name", ["clear", "cost", "no-such-skill"])
def test_a_skill_that_is_none_leaves_the_text_and_the_session_alone(real, model, name):
    _, chat = real("claude_code")
    chat.say("first-prompt")

    assert chat.say("second-prompt", skill=name).text == "OK"
    assert {"first-prompt", "second-prompt"} <= set(model.requests[-1].said("user"))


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


def test_the_users_own_hooks_run(real):
    runtime, chat = real("claude_code")
    hook = '{"hooks": [{"type": "command", "command": "touch ran"}]}'
    put(runtime.home / ".claude/settings.json", f'{{"hooks": {{"UserPromptSubmit": [{hook}]}}}}')
    put(chat.workspace / ".claude/skills/greet/SKILL.md", "---\ndescription: Hi\n---\nOn React hooks")

    chat.say("hi")

    assert (chat.workspace / "ran").exists()


def test_a_skill_of_the_users_own_is_found(real, model):
    runtime, chat = real("claude_code")
    put(runtime.home / ".claude/skills/greet/SKILL.md", "---\ndescription: Hi\n---\nTHE-SKILL")

    chat.say("hi", skill="greet")

    assert "THE-SKILL" in model.requests[-1].text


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
