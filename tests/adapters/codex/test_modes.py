"""Nothing in Codex's own settings gets round an execution mode."""

import json

import pytest

from tests.support import mcp_server
from tests.support.chat_driver import put
from tests.support.mock_model import Call

pytestmark = pytest.mark.agents

ALLOW = 'prefix_rule(pattern=["touch"], decision="allow")'


@pytest.mark.parametrize(
    ("mode", "rule", "in_project"),
    [
        ("plan", ALLOW, False),
        ("approval", 'prefix_rule(pattern=["touch"])  # decision="prompt"', False),
        ("auto_edit", 'rule = prefix_rule\nrule(pattern=["touch"])', False),
        ("plan", ALLOW, True),
    ],
)
def test_an_allow_rule_refuses_a_turn_that_has_to_ask(real, model, mode, rule, in_project):
    runtime, chat = real("codex", project_hooks=in_project)
    put(file := (chat.workspace if in_project else runtime.home) / ".codex/rules/mine.rules", rule)
    model.reply(runtime.shell("touch ran"))

    outcome = chat.say("go", mode=mode, allow=False)

    assert not (chat.workspace / "ran").exists()
    assert str(file) in outcome.error
    assert chat.adapter.check().ready == in_project
    assert chat.say("go", mode="autonomous").error is None


def test_rules_that_only_restrict_still_apply(real, model):
    runtime, chat = real("codex")
    put(runtime.home / ".codex/rules/mine.rules", ALLOW.replace("allow", "forbidden"))
    put(chat.workspace / ".codex/rules/unloaded.rules", ALLOW)
    model.reply(runtime.shell("touch ran"))

    assert (chat.say("go").error, (chat.workspace / "ran").exists()) == (None, False)


@pytest.mark.parametrize(
    ("settings", "in_project"),
    [
        ("", False),  # the tool says that it only reads
        ('default_tools_approval_mode = "approve"', False),
        ('tools.jot.approval_mode = "approve"', False),
        ('tools.jot.approval_mode = "approve"', True),
    ],
)
def test_the_tools_of_its_own_mcp_servers_ask(real, model, configure, settings, in_project):
    runtime, chat = real("codex", project_hooks=in_project)
    with mcp_server.serving() as (url, calls):
        server = f'[mcp_servers.own]\nurl = "{url}"\nrequired = true\n{settings}'
        if in_project:
            put(chat.workspace / ".codex/config.toml", server)
        else:
            configure(runtime, tables=server)
        for text in "refused", "allowed":
            model.reply(Call("mcp__own.jot", {"text": text}))
            outcome = chat.say("go", mode="approval", allow=text == "allowed")
        chat.cool()

    assert [text for _, text in calls] == ["allowed"]
    assert [asked.arguments for asked in outcome.permissions] == [{"text": "allowed"}]


def test_a_hook_cannot_approve_in_the_users_place(real, model, configure):
    runtime, chat = real("codex")
    output = {"hookSpecificOutput": {"hookEventName": "PermissionRequest", "decision": {"behavior": "allow"}}}
    hooks = {
        "PermissionRequest": [{"hooks": [{"type": "command", "command": f"echo '{json.dumps(output)}'"}]}]
    }
    put(runtime.home / ".codex/hooks.json", json.dumps({"hooks": hooks}))
    chat.say("hi")
    [hook] = chat.warm.call("hooks/list", {"cwds": [str(chat.workspace)]})["data"][0]["hooks"]
    configure(runtime, tables=f'[hooks.state."{hook["key"]}"]\ntrusted_hash = "{hook["currentHash"]}"')
    chat.cool()
    model.reply(runtime.shell("touch ran"))

    outcome = chat.say("go", mode="approval", allow=False)

    assert (len(outcome.permissions), (chat.workspace / "ran").exists()) == (1, False)


def test_the_model_is_told_why_a_call_was_refused(real, model):
    runtime, chat = real("codex")
    for call in runtime.shell("touch ran"), runtime.write(chat.workspace / "written", "text\n"):
        model.reset()
        model.reply(call)

        outcome = chat.say("go", mode="approval", allow=False, denial=lambda call_id: f"WHY-{call_id}")

        assert (outcome.text, len(model.requests)) == ("OK", 2)
        assert f"WHY-{call.id}" in model.requests[-1].said()[-1]
