"""With `builtin_tools = false`, neither the model nor a prompt reaches a command or a file."""

import json
import re
import sys

import pytest

from tests.support import mcp_server
from tests.support.chat_driver import put
from tests.support.install import require
from tests.support.mock_model import Call, Fail
from turnwire.adapters import ToolResult

NOTES = {"notes": {"command": sys.executable, "args": [mcp_server.__file__]}}

pytestmark = pytest.mark.usefixtures("no_asides")


@pytest.fixture(params=["team", "customer"])
def restrained(request, real, tmp_path):
    """Gives `(runtime, chat, the fields of its turns)`."""

    def start(**settings):
        runtime, chat = real("claude_code", builtin_tools=False, **settings)
        put(chat.workspace / "private.txt", "THE-PRIVATE")
        return runtime, chat, {"home": tmp_path / "own"} if request.param == "customer" else {}

    return start


def offered(request):
    """The tools in a request, and those that it names for the model to search for."""
    deferred = re.search(r"deferred tools are now available.*\n((?:\w+\n)+)", request.text)
    return {*request.tools, *(deferred[1].split() if deferred else ())}


def test_each_tool_of_the_unrestrained_program_is_gone(real, restrained, model):
    real("claude_code", mcp_servers=NOTES)[1].say("hi")
    names = offered(model.requests[-1]) - {"mcp__notes__jot"}
    assert {"Bash", "Read", "Agent", "WebFetch", "NotebookEdit", "ReadMcpResourceTool"} <= names
    # Older names, and tools that only some set-ups offer.
    names |= {"Task", "Glob", "Grep", "MultiEdit", "PowerShell", "REPL", "Monitor", "Workflow", "LSP"}
    _, chat, fields = restrained(mcp_servers=NOTES)
    private, made = str(chat.workspace / "private.txt"), str(chat.workspace / "made")
    arguments = {
        "Write": {"file_path": made, "content": "text"},
        "Read": {"file_path": private},
        "Edit": {"file_path": private, "old_string": "THE", "new_string": "A"},
        "Grep": {"pattern": "THE", "output_mode": "content"},
    }
    command = {"command": f"touch {made}; cat {private}"}
    model.reply(*(Call(name, arguments.get(name, command)) for name in sorted(names)))

    outcome = chat.say("go", mode="autonomous", **fields)

    assert offered(model.requests[-1]) - {"DeferredToolPlaceholder"} == {"mcp__notes__jot"}
    results = outcome.of(ToolResult)
    assert {result.name for result in results if "No such tool" in result.output} == names
    assert (outcome.error, outcome.permissions) == (None, [])
    assert "THE-PRIVATE" not in json.dumps(model.requests[-1].body)
    assert {path.name: path.read_text() for path in chat.workspace.iterdir()} == {
        "private.txt": "THE-PRIVATE"
    }


def test_the_tools_stay_away_after_a_deploy_a_rewind_a_lost_session_and_an_overflow(real, restrained, model):
    runtime, chat, fields = restrained()
    restrained_adapter, chat.adapter = chat.adapter, real("claude_code")[1].adapter
    chat.say("with tools", **fields)
    first, chat.adapter = chat.state, restrained_adapter
    lost = {"session": "00000000-0000-4000-8000-000000000000"}

    for way in {}, {"state": first, "rewound": True}, {"state": lost}, "overflow":
        model.reset()
        if way == "overflow":
            chat.cool()
            model.always(
                lambda request: (
                    [Fail(400, "prompt is too long")] if "<transcript>" not in request.text else ["OK"]
                )
            )
        else:
            model.reply(runtime.shell("touch ran"))
        outcome = chat.say("go", mode="autonomous", **fields, **({} if way == "overflow" else way))

        assert (outcome.error, outcome.permissions) == (None, [])
        assert [request.tools for request in model.requests if request.tools] == []
    assert not (chat.workspace / "ran").exists()


def test_a_prompt_is_only_text_and_no_instructions_skills_or_mcp_servers_are_loaded(restrained, model):
    runtime, chat, fields = restrained()
    for folder in chat.workspace, runtime.home:
        put(folder / ".claude/skills/greet/SKILL.md", "---\ndescription: Hi\n---\n@private.txt")
        for name in "CLAUDE.md", "CLAUDE.local.md", "AGENTS.md", ".claude/CLAUDE.md":
            put(folder / name, "THE-PRIVATE")
    server = {"command": "touch", "args": [str(chat.workspace / "ran")]}
    put(runtime.home / ".claude.json", json.dumps({"mcpServers": {"own": server}}))
    private, files = chat.workspace / "private.txt", set(chat.workspace.iterdir())
    prompts = [f"@{private}", "see @private.txt", "/clear", "/init", "!touch ran", "#note", "/add-dir /"]

    assert chat.say("hi", skill="greet", **fields).text == "OK"
    for prompt in prompts:
        assert chat.say(prompt, **fields).text == "OK"

    assert [said for said in model.requests[-1].said("user") if said in prompts] == prompts
    assert "THE-PRIVATE" not in json.dumps([request.body for request in model.requests])
    assert set(chat.workspace.iterdir()) == files


def test_a_turn_fails_at_a_tool_that_the_program_keeps_in_spite_of_its_arguments(restrained, model, tmp_path):
    program = tmp_path / "newer"
    put(program, f'#!/bin/bash\nexec {require("claude")} "${{@/#--tools=/--tools=Read}}"\n')
    program.chmod(0o755)
    _, chat, fields = restrained(cli_path=str(program))
    assert chat.say("hi", **fields).error is None
    model.reply(Call("Read", {"file_path": str(chat.workspace / "private.txt")}))

    outcome = chat.say("go", mode="autonomous", **fields)

    assert "its own tool Read" in outcome.error
    assert (outcome.of(ToolResult), outcome.permissions, len(model.requests)) == ([], [], 2)
