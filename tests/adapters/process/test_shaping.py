"""`system_prompt`, `tools`, `mcp_servers` and `builtin_tools` mean the same on each real program."""

import json
import sys
import threading
from dataclasses import replace

import pytest

from tests.support import mcp_server
from tests.support.chat_driver import put
from tests.support.folders import holding
from tests.support.mock_model import Tokens
from turnwire.adapters import ToolCall, ToolResult, Turn, Usage, read_only

pytestmark = pytest.mark.parametrize(
    "name", ["claude_code", *(pytest.param(name, marks=pytest.mark.agents) for name in ("codex", "opencode"))]
)


@read_only
def my_orders(turn: Turn) -> list[str]:
    """The customer's orders."""
    return [f"order-of-{turn.user}"]


def refund(order: int, turn: Turn) -> str:
    """Refund an order."""
    put(turn.workspace / f"refunded-{order}", "")
    return f"refunded {order}"


def sent(model):
    return json.dumps(model.requests[-1].body)


def test_a_system_prompt_lasts_through_a_resume_and_a_new_one_replaces_it(real, model, name):
    prompts = ["FIRST-RULE"]
    _, chat = real(name, system_prompt=lambda turn: f"{prompts[-1]} for {turn.user}")
    chat.say("one", user="ann")
    warm = chat.warm
    chat.say("two", user="ann")
    assert chat.warm is warm
    chat.cool()
    chat.say("three", user="ann")
    assert sent(model).count("FIRST-RULE for ann") == 1

    prompts.append("SECOND-RULE")
    chat.say("four", user="ann")

    assert ("FIRST-RULE" in sent(model), sent(model).count("SECOND-RULE for ann")) == (False, 1)
    assert "three" in model.requests[-1].text


@pytest.mark.parametrize("builtin_tools", [True, False])
def test_a_function_is_checked_gated_run_and_reported_under_its_own_name(real, model, name, builtin_tools):
    runtime, chat = real(name, tools=[my_orders, refund], builtin_tools=builtin_tools)
    model.reply("Let me look.", runtime.function("my_orders", {}))
    for order in "many", 1, 2:
        model.reply(runtime.function("refund", {"order": order}))

    outcome = chat.say("go", user="ann", allow=lambda permission: permission.arguments == {"order": 2})

    calls, results = outcome.of(ToolCall), outcome.of(ToolResult)
    assert (
        [call.name for call in calls] == [result.name for result in results] == ["my_orders", *["refund"] * 3]
    )
    assert [result.failed for result in results] == [False, True, True, False]
    assert (results[0].output, results[3].output) == ('["order-of-ann"]', "refunded 2")
    assert [(asked.call_id, asked.tool) for asked in outcome.permissions] == [
        (call.call_id, "refund") for call in calls[2:]
    ]
    assert [path.name for path in chat.workspace.glob("refunded-*")] == ["refunded-2"]
    for told in "order-of-ann", "Invalid arguments", "Permission was denied", "refunded 2":
        assert told in model.requests[-1].text
    assert outcome.text == "Let me look.\n\nOK"


def test_every_model_call_of_a_turn_is_counted(real, model, name):
    runtime, chat = real(name, tools=[my_orders], builtin_tools=False)
    model.reply("word " * 80, runtime.function("my_orders", {}), Tokens(1000, 100))
    model.reply(runtime.function("my_orders", {}), runtime.function("my_orders", {}), Tokens(1110, 5))
    model.reply("Done.", Tokens(1120, 5))

    usage = sum(chat.say("go").of(Usage), Usage())

    assert usage.tokens == pytest.approx(3340, rel=0.02 if usage.estimated else 0)
    assert not usage.estimated


def test_a_session_gets_the_functions_that_a_deploy_changed(real, model, name):
    runtime, before = real(name, tools=[my_orders])
    before.say("first-prompt")
    before.cool()
    before.adapter = real(name, tools=[refund])[1].adapter
    model.reply(runtime.function("refund", {"order": 3}))

    before.say("again")

    assert (before.workspace / "refunded-3").exists()
    assert "my_orders" not in json.dumps(model.requests[-1].body["tools"])
    assert "first-prompt" in model.requests[-1].text


def test_a_cancel_waits_for_no_function_and_during_an_approval_asks_the_model_nothing_more(real, model, name):
    entered, over = threading.Event(), threading.Event()

    @read_only
    def stall() -> None:
        entered.set()
        over.wait(200)

    runtime, chat = real(name, tools=[stall, refund])
    model.reply(runtime.function("stall", {}))
    running = chat.start("go")
    assert entered.wait(90)

    chat.cancel()

    assert running.result(60).error is None
    over.set()
    assert chat.say("again").text == "OK"

    model.reset()
    model.reply(runtime.function("refund", {"order": 1}))
    outcome = chat.say("go", allow=lambda permission: chat.cancel())

    assert (outcome.error, len(outcome.permissions), len(model.requests)) == (None, 1, 1)


@pytest.mark.parametrize(("builtin_tools", "users"), [(True, ["bob"]), (False, ["ann", "bob"])])
def test_an_mcp_tool_asks_and_gets_its_users_own_token(real, model, name, builtin_tools, users):
    with mcp_server.serving() as (url, calls):
        runtime, chat = real(
            name,
            builtin_tools=builtin_tools,
            mcp_servers=lambda turn: {"notes": {"url": url, "headers": {"Authorization": turn.user}}},
        )
        for user in users:
            for text in "no", "yes":
                model.reply(runtime.mcp("notes", "jot", {"text": text}))
            outcome = chat.say("go", user=user, allow=lambda asked: asked.arguments == {"text": "yes"})
            assert [asked.kind for asked in outcome.permissions] == ["other", "other"]
        chat.cool()

    assert calls == [(user, "yes") for user in users]
    assert "jotted yes as bob" in outcome.of(ToolResult)[-1].output


def test_a_call_that_has_an_earlier_ones_id_is_asked_about_like_any_other(real, model, name):
    with mcp_server.serving() as (url, calls):
        runtime, chat = real(name, tools=[my_orders], mcp_servers={"notes": {"url": url}})
        notes = [runtime.mcp("notes", "jot", {"text": text}) for text in ("no", "yes", "no again")]
        for call in runtime.function("my_orders", {}), *notes:
            model.reply(replace(call, id="call_0"))

        outcome = chat.say("go", allow=lambda asked: asked.arguments == {"text": "yes"})
        chat.cool()

    assert [asked.arguments["text"] for asked in outcome.permissions] == ["no", "yes", "no again"]
    assert calls == [(None, "yes")]


def test_an_mcp_server_can_be_a_command_with_a_secret_and_a_missing_one_is_logged(real, model, name, caplog):
    server = {"command": sys.executable, "args": [mcp_server.__file__], "env": {"NOTES_TOKEN": "s3cret"}}
    runtime, chat = real(name, mcp_servers={"notes": server, "gone": {"command": "./no-such-server"}})
    model.reply(runtime.mcp("notes", "jot", {"text": "milk"}))

    outcome = chat.say("go")

    assert "jotted milk as s3cret" in outcome.of(ToolResult)[-1].output
    assert len(outcome.permissions) == 1
    assert "s3cret" not in str([each.cmdline() for each in (chat.process, *chat.process.children(True))])
    assert (outcome.text, "MCP server gone" in caplog.text) == ("OK", True)


def test_a_customers_process_keeps_its_words_in_their_home_and_reads_nothing_of_the_operators(
    real, model, name
):
    runtime, chat = real(name, tools=[my_orders])
    chat.adapter = chat.adapter.for_customers()
    # The default layout: the users' folders are inside the server account's home.
    folder = runtime.home / ".turnwire/users/ann"
    where = {"user": "ann", "home": folder / "homes/support", "workspace": folder / "workspace"}
    where["workspace"].mkdir(parents=True)
    (runtime.home / ".git").mkdir()
    skill = "---\nname: private\ndescription: OPERATOR-ONLY\n---\nOPERATOR-ONLY"
    for path in (
        "CLAUDE.md",
        "AGENTS.md",
        ".claude/CLAUDE.md",
        ".codex/AGENTS.md",
        ".config/opencode/AGENTS.md",
    ):
        put(runtime.home / path, "OPERATOR-ONLY")
    for path in ".claude", ".codex", ".agents", ".config/opencode", ".opencode":
        put(runtime.home / path / "skills/private/SKILL.md", skill)

    assert chat.adapter.check().ready
    chat.say("customer-words", **where)
    chat.cool()
    outcome = chat.say("again", **where)
    chat.cool()

    assert (outcome.error, outcome.text) == (None, "OK")
    assert "OPERATOR-ONLY" not in sent(model)
    assert "customer-words" in model.requests[-1].text
    assert "<transcript>" not in model.requests[-1].text
    kept = holding(runtime.home.parent, "customer-words")
    assert kept
    assert all(path.is_relative_to(where["home"]) for path in kept)


def test_erasing_sessions_removes_their_words_from_the_shared_home_and_no_others(real, model, name):
    runtime, erased = real(name)
    other, noted = real(name)[1], []
    other.say("other-words")
    other.cool()
    for _ in "new", "resumed":
        erased.say("erased-words", note_session=noted.append)
        erased.cool()

    for _ in "first", "repeated":
        erased.adapter.erase_sessions({*noted, "unknown", "../..", "*"})

    assert holding(runtime.home.parent, "erased-words") == []
    other.say("again")
    assert ("other-words" in sent(model), "<transcript>" in sent(model)) == (True, False)
