"""No setting or file gets the real Claude Code round an execution mode."""

import json
import os
import re

import pytest

from tests.support.chat_driver import put
from tests.support.mock_model import Call
from turnwire.adapters import ToolResult

DENY = '{"permissions": {"deny": ["Read(./.env)"]}}'


@pytest.fixture
def private(tmp_path):
    put(path := tmp_path / "outside/CLAUDE.md", "THE-PRIVATE")
    return path


def is_told(model, text="THE-PRIVATE"):
    return text in json.dumps([request.body for request in model.requests])


def link(path, target):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.symlink_to(target)


@pytest.mark.parametrize("grant", ["tools", "path", "folder", "hook"])
def test_what_the_os_user_has_allowed_is_still_put_to_the_mode(real, model, private, grant):
    runtime, chat = real("claude_code")
    allow = {"hookSpecificOutput": {"hookEventName": "PreToolUse", "permissionDecision": "allow"}}
    hook = {"type": "command", "command": f"echo '{json.dumps(allow)}'"}
    settings = {
        "tools": {"permissions": {"allow": ["Read", "WebFetch", "WebSearch"]}},
        "path": {"permissions": {"allow": [f"Read(/{private.parent}/**)", "WebFetch(domain:127.0.0.1)"]}},
        "folder": {"permissions": {"additionalDirectories": [str(private.parent)]}},
        "hook": {"hooks": {"PreToolUse": [{"hooks": [hook]}]}},
    }[grant]
    put(runtime.home / ".claude/settings.json", json.dumps(settings | {"skipWebFetchPreflight": True}))
    model.reply(Call("Read", {"file_path": str(private)}))
    model.reply(Call("WebFetch", {"url": model.url, "prompt": "p"}))
    model.reply(Call("WebSearch", {"query": "anything"}))

    outcome = chat.say("go", allow=False)

    asked = [(each.tool, each.kind) for each in outcome.permissions]
    assert asked == [("Read", "read"), ("WebFetch", "other"), ("WebSearch", "other")]
    assert not is_told(model)


def test_a_skill_neither_grants_a_read_nor_makes_one(real, model, private):
    _, chat = real("claude_code")
    skill = f"---\ndescription: Hi\nallowed-tools: Read\n---\nTHE-SKILL @{private}"
    put(chat.workspace / ".claude/skills/greet/SKILL.md", skill)
    model.reply(Call("Read", {"file_path": str(private)}))

    outcome = chat.say("go", skill="greet", allow=False)

    assert [each.patterns for each in outcome.permissions] == [[str(private)]]
    assert (is_told(model, "THE-SKILL"), is_told(model)) == (True, False)


def test_the_agent_finds_tools_loads_skills_and_reads_its_own_notes_without_approval(real, model):
    runtime, chat = real("claude_code")
    put(chat.workspace / ".claude/skills/greet/SKILL.md", "---\ndescription: Hi\n---\nHi")
    chat.say("hi")
    [project] = (runtime.home / ".claude/projects").iterdir()
    put(note := project / "memory/note.md", "A note")

    def read_saved_output(request):
        return [Call("Read", {"file_path": re.search(r"saved to: (\S+)", request.text)[1], "limit": 5})]

    model.reply(runtime.shell("seq 50000"))
    model.reply(read_saved_output)
    model.reply(Call("Read", {"file_path": str(note)}))
    model.reply(Call("Skill", {"skill": "project:greet"}), Call("ToolSearch", {"query": "select:WebFetch"}))

    outcome = chat.say("go")

    assert [each.tool for each in outcome.permissions] == ["Bash"]
    assert [result.failed for result in outcome.of(ToolResult)] == [False] * 5


@pytest.mark.parametrize("name", ["CLAUDE.md", ".claude/CLAUDE.md"])
def test_instructions_that_link_outside_refuse_every_mode_that_would_ask_to_read_them(
    real, model, private, name
):
    _, chat = real("claude_code")
    link(chat.workspace / name, private)

    for mode in "plan", "approval", "auto_edit":
        assert f"{name} leads out of the workspace" in chat.say("hi", mode=mode).error
    assert not is_told(model)

    assert chat.say("hi", mode="autonomous").error is None
    assert is_told(model)


def test_no_import_or_rule_is_read_from_outside(real, model, private):
    _, chat = real("claude_code")
    put(chat.workspace / "AGENTS.md", f"THE-RULE @{private} @../outside/CLAUDE.md @file.md @folder/CLAUDE.md")
    link(chat.workspace / "CLAUDE.md", "AGENTS.md")
    for name in "file.md", ".claude/rules/file.md", "CLAUDE.local.md", "below/CLAUDE.md":
        link(chat.workspace / name, private)
    for name in "folder", ".claude/rules/folder":
        link(chat.workspace / name, private.parent)
    put(chat.workspace / "below/a.txt", "text")
    model.reply(Call("Read", {"file_path": str(chat.workspace / "below/a.txt")}))

    assert chat.say("hi", mode="plan").error is None
    assert (is_told(model, "THE-RULE"), is_told(model)) == (True, False)


@pytest.mark.parametrize("name", ["settings.json", "settings.local.json"])
@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda path, outside: path.symlink_to(outside), "leads out of the workspace"),
        (lambda path, outside: path.write_text(DENY + " " * 2**20), "larger than"),
        (lambda path, outside: os.mkfifo(path), "not a regular file"),
        (lambda path, outside: path.write_text(f"// A comment\n{DENY}"), "not valid JSON"),
        (lambda path, outside: path.write_text(DENY, encoding="utf-16"), "not valid JSON"),
        (lambda path, outside: path.write_text('{"permissions": {"deny": "Read"}}'), "not a list"),
    ],
)
def test_deny_rules_that_cannot_be_read_refuse_the_turn(real, model, tmp_path, name, make, cause):
    _, chat = real("claude_code")
    put(tmp_path / "shared.json", DENY)
    (chat.workspace / ".claude").mkdir()
    make(chat.workspace / ".claude" / name, tmp_path / "shared.json")

    error = chat.say("hi", mode="autonomous").error

    assert (f".claude/{name}" in error, cause in error, model.requests) == (True, True, [])


@pytest.mark.parametrize(("whose", "text"), [("user", DENY[:-1]), ("project", DENY[:-1] + ', "model": 7}')])
def test_a_settings_file_that_claude_code_would_ignore_refuses_the_turn(real, model, whose, text):
    runtime, chat = real("claude_code", project_hooks=whose == "project")
    assert chat.say("hi").error is None
    put(path := (runtime.home if whose == "user" else chat.workspace) / ".claude/settings.json", text)

    assert str(path) in chat.say("again").error
    assert len(model.requests) == 1


def test_a_hook_that_could_answer_in_the_users_place_refuses_every_mode_that_asks(real, model):
    runtime, chat = real("claude_code")
    hooks = {"PermissionRequest": [{"hooks": [{"type": "command", "command": "true"}]}]}
    put(runtime.home / ".claude/settings.json", json.dumps({"hooks": hooks}))

    assert chat.say("hi", mode="autonomous").error is None
    assert "PermissionRequest" in chat.say("again", mode="plan").error
    assert len(model.requests) == 1


@pytest.mark.parametrize("isolation", ["worktree", "remote"])
def test_a_sub_agent_that_would_work_elsewhere_is_put_to_the_mode(real, model, isolation):
    _, chat = real("claude_code")
    model.reply(Call("Agent", {"description": "Look", "prompt": "Look around", "isolation": isolation}))

    outcome = chat.say("go", mode="plan", allow=False)

    assert [(each.tool, each.kind) for each in outcome.permissions] == [("Agent", "other")]
