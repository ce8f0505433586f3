"""What the server reads from a project for Claude Code, when the project holds links."""

import json
import os

import pytest

from tests.support.chat_driver import put
from turnwire.adapters import AgentError
from turnwire.adapters.claude_code.project import ProjectSkills, deny_rules

FILES = {
    ".claude/settings.json": '{"permissions": {"deny": ["Read(./.env)"]}}',
    ".claude/skills/greet/SKILL.md": "---\ndescription: MARK-1\n---\nHi",
    ".claude/commands/wave.md": "---\ndescription: MARK-2\n---\nHi",
    ".claude/agents/team/critic.md": "---\nname: critic\ndescription: MARK-3\n---\nHi",
    "CLAUDE.local.md": "MARK-4",
}


def link_each(workspace, store, depth):
    """Keep the files in `store`, and link to them at this depth of their paths."""
    for name, text in FILES.items():
        put(store / name, text)
        linked = "/".join(name.split("/")[:depth])
        if not (link := workspace / linked).is_symlink():
            link.parent.mkdir(parents=True, exist_ok=True)
            link.symlink_to(store / linked)


@pytest.mark.parametrize("depth", [1, 2, 3, 4])
def test_nothing_is_read_through_a_link_that_leaves_the_workspace(tmp_path, caplog, depth):
    link_each(workspace := tmp_path / "project", tmp_path / "other", depth)

    assert (ProjectSkills.find(workspace).files, deny_rules(workspace, strict=False)) == ({}, [])
    assert "was not read" in caplog.text
    with pytest.raises(AgentError, match=r"settings\.json cannot be read: it leads out"):
        deny_rules(workspace, strict=True)


@pytest.mark.parametrize(("store", "told"), [("shared", [1, 2, 3, 4]), ("../other", [])])
def test_the_model_gets_linked_files_only_from_inside_the_workspace(real, model, store, told):
    _, chat = real("claude_code")
    link_each(chat.workspace, chat.workspace / store, 4)
    (chat.workspace / ".claude/settings.json").unlink()

    assert chat.say("hi").error is None

    sent = json.dumps(model.requests[-1].body)
    assert [number for number in range(1, 5) if f"MARK-{number}" in sent] == told


def test_a_pipe_a_loop_and_a_huge_file_are_passed_over(tmp_path):
    put(tmp_path / ".claude/commands/wave.md", "Hi")
    os.mkfifo(tmp_path / ".claude/commands/pipe.md")
    (tmp_path / ".claude/commands/again").symlink_to(".")
    with (tmp_path / ".claude/commands/huge.md").open("wb") as file:
        file.truncate(2**26)

    assert [str(path) for path in ProjectSkills.find(tmp_path).files] == ["commands/wave.md"]
