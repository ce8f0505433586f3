"""A project's instructions, which Turnwire finds by Codex's rules."""

import re

import pytest

from tests.support.chat_driver import put
from tests.support.client import wait_for
from tests.support.mock_model import Call

pytestmark = pytest.mark.agents
either_way = pytest.mark.parametrize("project_hooks", [False, True])


def rules(model):
    return re.findall(r"RULE-(\w+)", model.requests[-1].text)


@either_way
@pytest.mark.parametrize(
    ("config", "files", "told"),
    [
        ("", ["../.git/HEAD", "../AGENTS.md", "AGENTS.md", "sub/AGENTS.md"], ["1", "2"]),
        ('project_root_markers = [".none"]', ["../AGENTS.md", "AGENTS.md"], ["1"]),
        ("", ["../.git/HEAD", "../AGENTS.md", ".git/HEAD", "AGENTS.md"], ["3"]),
        ("", ["AGENTS.md", "AGENTS.override.md"], ["1"]),
        ('project_doc_fallback_filenames = ["TEAM.md"]', ["TEAM.md"], ["0"]),
        ('project_root_markers = [".hg"]', ["../.hg/a", "../AGENTS.md"], ["1"]),
        ("project_doc_max_bytes = 6", ["../.git/HEAD", "../AGENTS.md", "AGENTS.md"], ["1"]),
    ],
)
def test_the_model_gets_the_files_that_codex_would_read(real, model, project_hooks, config, files, told):
    runtime, chat = real("codex", project_hooks=project_hooks)
    path = runtime.home / ".codex/config.toml"
    put(path, config + path.read_text())
    for number, name in enumerate(files):
        put(chat.workspace / name, f"RULE-{number}")

    chat.say("hi")

    assert rules(model) == told


@either_way
def test_an_edit_between_turns_is_told_once(real, model, project_hooks):
    _, chat = real("codex", project_hooks=project_hooks)
    for rule, restart in ("a", False), ("b", False), ("b", False), ("c", True), ("c", True):
        if restart:
            chat.cool()
        put(chat.workspace / "AGENTS.md", f"RULE-{rule}")
        chat.say("hi")

    assert rules(model) == ["a", "b", "c"]

    (chat.workspace / "AGENTS.md").unlink()
    chat.say("hi")

    assert "no longer" in model.requests[-1].text.rpartition("RULE-c")[2]


@either_way
@pytest.mark.parametrize(("target", "told"), [("CLAUDE.md", ["inside"]), ("../other/notes.md", [])])
def test_a_link_is_followed_only_inside_the_workspace(real, model, project_hooks, target, told):
    _, chat = real("codex", project_hooks=project_hooks)
    put(chat.workspace / "../.git/HEAD", "")
    put(chat.workspace / "CLAUDE.md", "RULE-inside")
    put(chat.workspace / "../other/notes.md", "RULE-outside")
    (chat.workspace / "AGENTS.md").symlink_to(target)

    assert chat.say("hi").error is None
    assert rules(model) == told


def test_a_sandboxed_command_that_is_still_running_does_not_hide_the_root(real, model):
    _, chat = real("codex")
    put(chat.workspace / "../.git/HEAD", "")
    put(chat.workspace / "../AGENTS.md", "RULE-root")
    model.reply(Call("exec_command", {"cmd": "touch up; sleep 300", "login": False, "yield_time_ms": 250}))
    chat.say("one")
    wait_for((chat.workspace / "up").exists)

    chat.say("two")

    assert rules(model) == ["root"]
    assert "no longer apply" not in model.requests[-1].text
