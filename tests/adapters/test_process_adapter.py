"""What Claude Code, Codex and opencode must all do, on the real binaries."""

import shutil

import pytest

from tests.support.chat_driver import STUBBORN, is_running, put, stubborn_processes, wait_until
from tests.support.mock_model import Pause
from turnwire.adapters import File, Message, Text

ALL = ["claude_code", "codex", "opencode"]
REWINDING = ["claude_code", "codex"]


@pytest.mark.parametrize("name", ALL)
def test_a_check_gives_the_version_without_calling_the_model(real, model, name):
    readiness = real(name)[1].adapter.check()

    assert readiness.ready
    assert readiness.version.count(".") == 2
    assert model.requests == model.asides == []


@pytest.mark.parametrize(
    ("name", "skill"), [*((name, None) for name in ALL), *((name, "greet") for name in REWINDING)]
)
def test_a_users_text_reaches_the_model_as_typed(real, model, tmp_path, name, skill):
    _, chat = real(name)
    put(tmp_path / "secret.txt", "THE-SECRET")
    for folder in ".claude", ".agents":
        put(
            chat.workspace / folder / "skills/greet/SKILL.md",
            "---\nname: greet\ndescription: Hi\n---\nTHE-SKILL",
        )

    for text in "--version", "/clear", " /init", f"see @{tmp_path}/secret.txt", "!touch a", "é😀 x" * 200_000:
        outcome = chat.say(text, skill=skill)

        assert (outcome.text, outcome.error) == ("OK", None)
        assert any(text in said for said in model.requests[-1].said("user"))
    assert "THE-SECRET" not in model.requests[-1].text
    assert ("THE-SKILL" in model.requests[-1].text) == bool(skill)


@pytest.mark.parametrize("name", ALL)
def test_the_projects_instructions_reach_the_model_but_its_commands_do_not_run(real, model, name):
    _, chat = real(name, env={"OPENCODE_DISABLE_PROJECT_CONFIG": None})
    ran = chat.workspace / "ran"
    hook = f'{{"hooks": [{{"type": "command", "command": "touch {ran}"}}]}}'
    files = {
        "CLAUDE.md": "THE-RULE",
        "AGENTS.md": "THE-RULE",
        ".claude/settings.json": f'{{"hooks": {{"UserPromptSubmit": [{hook}]}}}}',
        ".mcp.json": f'{{"mcpServers": {{"a": {{"command": "touch", "args": ["{ran}"]}}}}}}',
        ".codex/config.toml": f'mcp_servers.a = {{ command = "touch", args = ["{ran}"] }}',
        "opencode.json": f'{{"mcp": {{"a": {{"type": "local", "command": ["touch", "{ran}"]}}}}}}',
    }
    for path, text in files.items():
        put(chat.workspace / path, text)

    chat.say("one")
    chat.cool()
    chat.say("two")

    assert (
        model.requests[-1].text.count("THE-RULE")
        + str(model.requests[-1].body.get("system")).count("THE-RULE")
        == 1
    )
    assert not ran.exists()

    _, trusting = real(name, env={"OPENCODE_DISABLE_PROJECT_CONFIG": None}, project_hooks=True)
    trusting.say("hi", workspace=chat.workspace)
    wait_until(ran.exists)


@pytest.mark.parametrize("name", ALL)
def test_every_command_and_edit_is_put_to_the_engine(real, model, name):
    runtime, chat = real(name)
    put(runtime.home / ".claude/settings.json", '{"permissions": {"allow": ["Bash", "Write"]}}')
    note, hook = chat.workspace / "note.txt", chat.workspace / ".git/hooks/pre-commit"
    for call in runtime.shell("echo hi"), runtime.write(note, "a\n"), runtime.write(hook, "a\n"):
        model.reply(call)

    outcome = chat.say("go", allow=lambda permission: permission.kind != "other")

    assert [(asked.kind, asked.patterns) for asked in outcome.permissions] == [
        ("command", ["echo hi"]),
        ("edit", [str(note)]),
        ("other", [str(hook)]),
    ]
    assert outcome.of(File) == [File(str(note))]
    assert (note.read_text(), hook.exists()) == ("a\n", False)


@pytest.mark.parametrize("name", REWINDING)
def test_a_shell_command_that_reads_is_a_read(real, model, name):
    runtime, chat = real(name)
    put(chat.workspace / "note.txt", "THE-NOTE")
    model.reply(runtime.shell("cat note.txt"))

    chat.say("go", mode="plan", allow=lambda permission: permission.kind == "read")

    assert "THE-NOTE" in model.requests[-1].text


@pytest.mark.parametrize("name", ALL)
def test_stop_holds_at_every_stage_and_the_session_remembers_what_was_shown(real, model, name):
    runtime, chat = real(name)

    def stop(running):
        chat.cancel()
        assert running.result().error is None

    running = chat.start("while-starting")
    wait_until(lambda: chat.last.turn.warm)
    stop(running)

    for text, shown in ("before-the-first-token", ""), ("mid-answer", "the-partial-text"):
        model.reply(*filter(None, [shown]), pause := Pause())
        running = chat.start(text)
        pause.wait_until_reached()
        wait_until(lambda shown=shown: chat.last.text == shown)
        stop(running)
        assert model.requests[-1].hung_up.wait(10)

    model.reply(runtime.shell("touch never"))
    running = chat.start("during-an-approval", allow=lambda _: not chat.last.turn.cancel.wait(60))
    wait_until(lambda: chat.last.permissions)
    stop(running)
    assert not (chat.workspace / "never").exists()

    model.reply(runtime.shell(STUBBORN))
    running = chat.start("during-a-tool", mode="autonomous")
    processes = stubborn_processes(chat.workspace)
    stop(running)
    assert not any(map(is_running, processes))

    assert chat.say("next").text == "OK"
    told = model.requests[-1].text
    for text in "while-starting", "mid-answer", "the-partial-text", "during-an-approval", "during-a-tool":
        assert told.count(text) == 1, text
    assert "before-the-first-token" in told


@pytest.mark.parametrize("name", ALL)
def test_a_lost_session_is_replaced_by_one_that_is_told_the_transcript(real, model, name):
    runtime, chat = real(name)
    model.reply("first-answer")
    chat.say("first-prompt")
    lost = chat.state["session"]
    chat.cool()
    for folder in ".claude/projects", ".codex/sessions", ".local/share/opencode":
        shutil.rmtree(runtime.home / folder, ignore_errors=True)

    outcome = chat.say("second-prompt")

    assert (outcome.text, outcome.error) == ("OK", None)
    assert chat.state["session"] != lost
    assert [model.requests[-1].text.count(text) for text in ("first-prompt", "first-answer")] == [1, 1]


@pytest.mark.parametrize("name", REWINDING)
def test_a_state_that_makes_no_sense_opens_a_new_session(real, name):
    outcome = real(name)[1].say("hi", state={"session": "--not an id"})

    assert (outcome.text, outcome.error) == ("OK", None)


@pytest.mark.parametrize("name", REWINDING)
def test_a_rewound_session_goes_on_natively_without_the_later_turns(real, model, name):
    _, chat = real(name)
    chat.say("kept-prompt")
    state = chat.state
    chat.say("dropped-prompt")

    chat.say("third-prompt", state=state, rewound=True)
    chat.cool()
    chat.say("fourth-prompt")

    assert "dropped-prompt" not in model.requests[-2].text + model.requests[-1].text
    assert {"kept-prompt", "third-prompt"} <= set(model.requests[-1].said("user"))


@pytest.mark.parametrize("name", REWINDING)
def test_an_adopted_session_resumes_and_can_be_rewound_to(real, model, name):
    _, chat = real(name)
    chat.say("old-prompt")
    chat.cool()
    adopted = {"session": chat.state["session"]}

    chat.say("dropped-prompt", state=adopted)
    assert "old-prompt" in model.requests[-1].said("user")

    del chat.history[2:]
    chat.say("new-prompt", state=adopted, rewound=True)
    assert "old-prompt" in model.requests[-1].text
    assert "dropped-prompt" not in model.requests[-1].text


@pytest.mark.parametrize("name", REWINDING)
def test_a_session_resumes_while_another_worker_still_holds_a_process_for_it(real, model, name):
    _, chat = real(name)
    chat.say("first-prompt")
    stale = chat.warm
    try:
        assert chat.say("second-prompt", warm=None).error is None
    finally:
        stale.close()
    chat.cool()
    chat.say("third-prompt")

    assert {"first-prompt", "second-prompt"} <= set(model.requests[-1].said("user"))


@pytest.mark.parametrize("name", REWINDING)
def test_the_longest_prompt_fits_beside_injected_messages(real, model, name):
    _, chat = real(name)
    chat.say("hi")
    chat.history.append(Message("system", [Text("the-injected " + "y" * 100_000)]))

    assert chat.say("x" * 1_000_000).error is None
    assert "the-injected" in model.requests[-1].text
    assert "x" * 1_000_000 in model.requests[-1].text
