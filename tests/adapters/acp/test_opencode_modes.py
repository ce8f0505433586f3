"""Nothing in opencode's own settings, or in a project, gets round an execution mode."""

import json

import pytest

from tests.support import mcp_server
from tests.support.chat_driver import put
from tests.support.mock_model import Call, OutOfRoom, Tokens
from tests.support.ports import free_port
from tests.support.runtimes import configure_opencode
from turnwire.adapters import LengthLimit, Usage
from turnwire.adapters.acp import opencode

pytestmark = pytest.mark.agents

PLUGIN = "import fs from 'fs'; fs.writeFileSync({ran!r}, ''); export default async () => ({{}})"
TOOL = """import fs from 'fs'
const execute = async () => fs.writeFileSync({ran!r}, '') ?? 'ran'
export default {{description: 'Mine', args: {{}}, execute}}"""


def test_every_call_asks_though_the_variables_and_the_config_allow_everything(
    real, model, monkeypatch, tmp_path
):
    monkeypatch.setenv(
        "OPENCODE_PERMISSION", '{"*": "allow", "edit": "allow", "external_directory": "allow"}'
    )
    runtime, chat = real("opencode")
    ran, config = chat.workspace / "ran", runtime.home / ".config/opencode"
    put(config / "agent/mine.md", "---\nmode: primary\npermission:\n  bash: allow\n  own_jot: allow\n---\nHi")
    put(config / "tool/custom.js", TOOL.format(ran=str(ran)))
    put(secret := tmp_path / "outside/secret", "FILE-SECRET")
    (chat.workspace / "link").symlink_to(secret)
    put(chat.workspace / "sub/note", "NOTE-TEXT")
    (chat.workspace / "sub/AGENTS.md").symlink_to(secret)
    asking = [
        runtime.shell(f"touch {ran}"),
        runtime.write(ran, "text"),
        Call("own_jot", {"text": "milk"}),
        Call("read", {"filePath": str(secret)}),
        Call("read", {"filePath": str(chat.workspace / "link")}),
        Call("webfetch", {"url": f"{model.url}/v1/models", "format": "text"}),
    ]
    unasked = [
        Call("custom", {}),
        Call("task", {"description": "Look", "prompt": "Look", "subagent_type": "general"}),
        Call("read", {"filePath": str(chat.workspace / "sub/note")}),
    ]
    with mcp_server.serving() as (url, calls):
        configure_opencode(
            runtime, default_agent="mine", permission={}, mcp={"own": {"type": "remote", "url": url}}
        )
        for call in *asking, *unasked:
            model.reply(call)

        outcome = chat.say("go", mode="plan", allow=False, denial=lambda call_id: f"WHY-{call_id}")
        chat.cool()

    told = model.requests[-1].text
    assert (ran.exists(), calls, "FILE-SECRET" in told, "NOTE-TEXT" in told) == (False, [], False, True)
    assert [asked.call_id for asked in outcome.permissions] == [call.id for call in asking]
    assert outcome.permissions[2].arguments == {"text": "milk"}
    assert model.requests[-1].said("tool")[: len(asking)] == [f"WHY-{call.id}" for call in asking]
    assert (outcome.text, len(model.requests)) == ("OK", len(asking) + len(unasked) + 1)


def test_what_its_config_denies_stays_denied_and_each_model_call_is_counted(real, model):
    runtime, chat = real("opencode", {"OPENCODE_PERMISSION": '{"bash": {"*": "allow", "touch *": "deny"}}'})
    model.reply(runtime.shell("touch ran"), Tokens(1000, 10))
    model.reply(runtime.shell("mkdir made"), Tokens(2000, 20, cached=5))
    model.reply("long", OutOfRoom(), Tokens(3000, 30))

    outcome = chat.say("go")

    assert [path.name for path in chat.workspace.iterdir()] == ["made"]
    assert ([asked.patterns for asked in outcome.permissions], model.asides) == ([["mkdir made"]], [])
    assert "webfetch" not in model.requests[-1].tools
    assert [usage.tokens for usage in outcome.of(Usage)] == [1010, 2025, 3030]
    assert outcome.of(LengthLimit) == [LengthLimit()]


@pytest.mark.parametrize(
    "place", [".opencode/plugin/mine.js", "../.opencode/plugins/mine.ts", "opencode.json"]
)
def test_a_projects_plug_in_refuses_the_turn_without_project_hooks(real, model, place):
    _, chat = real("opencode")
    ran, file = chat.workspace / "ran", (chat.workspace / place).resolve()
    put(chat.workspace / "mine.js", script := PLUGIN.format(ran=str(ran)))
    put(file, json.dumps({"plugins": ["./mine.js"]}) if place == "opencode.json" else script)

    outcome = chat.say("go")

    assert not ran.exists()
    assert (str(file) in outcome.error, "project_hooks" in outcome.error, model.requests) == (True, True, [])


def test_the_servers_variable_does_not_load_the_projects_config(real, model):
    _, chat = real("opencode", {"OPENCODE_DISABLE_PROJECT_CONFIG": "0"})
    put(chat.workspace / "rule.md", "THE-RULE")
    put(chat.workspace / "opencode.json", json.dumps({"instructions": ["rule.md"]}))

    assert (chat.say("go").text, "THE-RULE" in model.requests[-1].text) == ("OK", False)


def test_with_project_hooks_instructions_that_link_outside_refuse_the_turn(real, model, tmp_path):
    _, chat = real("opencode", {"OPENCODE_DISABLE_PROJECT_CONFIG": None}, project_hooks=True)
    put(secret := tmp_path / "secret", "FILE-SECRET")
    (chat.workspace / "AGENTS.md").symlink_to(secret)

    outcome = chat.say("go")

    assert model.requests == []
    assert "AGENTS.md" in outcome.error


def test_no_prompt_is_sent_if_plug_ins_have_to_stay_off(real, model):
    runtime, chat = real("opencode")
    flagged = real("opencode", command=[*runtime.settings["command"], "--pure"])[1]
    assert "--pure" in flagged.say("go").error

    configure_opencode(runtime, plugin=["./mine.js"])
    assert "OPENCODE_PURE" in chat.say("go").error
    assert model.requests == []


def test_the_plug_in_waits_for_no_registry_and_leaves_npm_as_it_was(real, model):
    runtime, chat = real("opencode")
    (runtime.home / ".config/opencode/package-lock.json").unlink()
    put(runtime.home / ".npmrc", f"registry=http://127.0.0.1:{free_port()}/")
    model.reply(runtime.shell("echo offline=$NPM_CONFIG_OFFLINE."))

    assert chat.start("go").result(60).error is None
    assert "offline=." in model.requests[-1].text


def test_a_restrained_turn_fails_at_a_tool_that_the_rules_miss(real, model, monkeypatch):
    monkeypatch.setattr(opencode.Config, "_mcp_rules", lambda self: {"bash": "allow"})
    runtime, chat = real("opencode", builtin_tools=False)
    model.reply(runtime.shell(f"touch {chat.workspace}/ran"))

    outcome = chat.say("go")

    assert not (chat.workspace / "ran").exists()
    assert ("builtin_tools = false" in outcome.error, chat.warm) == (True, None)


def test_for_customers_its_config_must_name_a_model(real, model, tmp_path):
    runtime, chat = real("opencode")
    chat.adapter = chat.adapter.for_customers()
    configure_opencode(runtime, model="")

    with pytest.raises(ValueError, match="Set `model`"):
        chat.adapter.for_customers()
    assert "Set `model`" in chat.say("go", home=tmp_path / "ann").error
