"""What Claude Code, Codex and opencode must all do, on the real binaries."""

import os
import signal

import pytest

from tests.support.chat_driver import put
from tests.support.client import wait_for
from tests.support.mock_model import Fail, Pause, Tokens
from turnwire.adapters import File, Message, Text, Turn, Usage
from turnwire.adapters.contract import ContextOverflow

REWINDING = ["claude_code", pytest.param("codex", marks=pytest.mark.agents)]
ALL = [*REWINDING, pytest.param("opencode", marks=pytest.mark.agents)]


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
    wait_for(ran.exists)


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


@pytest.mark.parametrize("name", REWINDING)
def test_a_state_that_makes_no_sense_opens_a_new_session(real, name):
    outcome = real(name)[1].say("hi", state={"session": "--not an id"})

    assert (outcome.text, outcome.error) == ("OK", None)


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


@pytest.mark.parametrize("name", ALL)
def test_a_prompt_that_alone_overflows_the_context_says_so(real, model, name):
    _, chat = real(name)
    model.always(Fail(400, "prompt is too long: 250000 tokens > 200000 maximum"))
    turn = Turn(text="hi", workspace=chat.workspace)

    with pytest.raises(ContextOverflow):
        list(chat.adapter.run(turn))


@pytest.mark.parametrize(
    ("name", "ending", "counted"),
    [
        ("claude_code", "stop", (130, 40)),
        ("claude_code", "crash", (130, 40)),
        # Codex reports a request's tokens only once it has ended.
        pytest.param("codex", "stop", (30, 40), marks=pytest.mark.agents),
    ],
)
def test_a_turn_that_ends_early_counts_what_was_reported(real, model, name, ending, counted):
    runtime, chat = real(name)
    model.reply(runtime.shell("ls"), Tokens(input=30, output=40))
    model.reply("partial", Pause(), Tokens(input=100, output=200))
    running = chat.start("hi")
    wait_for(lambda: chat.last.text)

    if ending == "stop":
        chat.cancel()
    else:
        os.kill(chat.last.turn.warm.process.pid, signal.SIGKILL)

    usage = sum(running.result().of(Usage), Usage())
    assert (usage.input, usage.output) == counted
