"""The real opencode is shaped and restrained, whatever its own config says."""

import json
import threading
import time

import pytest

from tests.support import mcp_server
from tests.support.chat_driver import put
from tests.support.client import wait_for
from tests.support.mock_model import Call
from tests.support.runtimes import configure_opencode
from turnwire.adapters import Text, ToolCall, ToolResult, read_only
from turnwire.adapters.acp import function_server

pytestmark = pytest.mark.agents

ALLOW = {"permission": {"*": "allow", "bash": "allow"}}
PERMISSIVE = {**ALLOW, "default_agent": "mine", "agent": {"build": ALLOW, "mine": ALLOW}}


@read_only
def lines(count: int) -> str:
    return "".join(f"line {number}\n" for number in range(count))


@pytest.mark.parametrize("builtin_tools", [True, False])
def test_a_prompt_stays_text_and_a_large_result_arrives_whole(real, model, tmp_path, builtin_tools):
    put(secret := tmp_path / "secret", "FILE-SECRET")
    prompt = f'{{env:SECRET}} {{file:{secret}}} "$&" \\n é ' + "x" * 140_000
    env = {"SECRET": "ENV-SECRET", "OPENCODE_CONFIG_CONTENT": '{"agent": {"title": {"disable": true}},}'}
    runtime, chat = real("opencode", env, system_prompt=prompt, builtin_tools=builtin_tools, tools=[lines])
    model.reply(runtime.function("lines", {"count": 20_000}))

    chat.say("go")

    system = "".join(model.requests[-1].said("system"))
    assert (prompt in system, "You are opencode" in system) == (True, builtin_tools)
    assert lines(20_000) in model.requests[-1].text
    assert model.asides == []


def test_calls_in_one_reply_keep_their_order_and_each_asks_once(real, model, monkeypatch):
    # A call that had to wait this out would outlast the test's patience.
    for module in "driver", "function_calls":
        monkeypatch.setattr(f"turnwire.adapters.acp.{module}.MEETING_SECONDS", 600)

    def refund(order: int) -> int:
        return order

    runtime, chat = real("opencode", builtin_tools=False, tools=[refund])
    orders = [1, 2, 2, 2, 3]
    model.reply("Before.", *(runtime.function("refund", {"order": order}) for order in orders))

    outcome = chat.start("go").result(120)

    events = outcome.of(Text | ToolCall | ToolResult)
    assert [type(event) for event in events[:11]] == [Text, *[ToolCall, ToolResult] * 5]
    assert [asked.arguments["order"] for asked in outcome.permissions] == orders
    assert (outcome.error, outcome.text) == (None, "Before.\n\nOK")
    assert "You are a helpful assistant." in model.requests[-1].text

    monkeypatch.setattr("turnwire.adapters.acp.function_calls.MEETING_SECONDS", 0.1)
    model.reply(runtime.function("refund", '{"order": '))
    broken = chat.say("again")
    assert (broken.text, broken.permissions) == ("OK", [])


def test_a_function_may_take_longer_than_opencode_waits_for_an_mcp_tool(real, model, monkeypatch):
    @read_only
    def slow() -> str:
        time.sleep(4)
        return "finished"

    monkeypatch.setattr(function_server, "PROGRESS_SECONDS", 0.2)
    runtime, chat = real("opencode", tools=[slow])
    configure_opencode(runtime, experimental={"mcp_timeout": 3000})
    model.reply(runtime.function("slow", {}))

    chat.say("go")

    assert model.requests[-1].said("tool") == ["finished"]


def test_a_call_that_opencode_has_timed_out_does_not_run_on_a_late_yes(real, model):
    ran, moved_on = [], threading.Event()

    def refund() -> None:
        ran.append(True)

    runtime, chat = real("opencode", tools=[refund])
    configure_opencode(runtime, experimental={"mcp_timeout": 3000})
    model.reply(runtime.function("refund", {}))
    model.reply(lambda request: moved_on.set() or ["It failed."])

    def approve_late(permission):
        assert moved_on.wait(60)
        wait_for(lambda: not chat.last.turn.runtime_alive())
        return True

    outcome = chat.say("go", allow=approve_late)

    assert (ran, outcome.text) == ([], "It failed.")


def test_mcp_tools_ask_with_their_arguments_though_the_config_allows_everything(real, model):
    with mcp_server.serving() as (url, calls):
        servers = {
            "notes": {"url": url, "headers": {"Authorization": "{env:SECRET}", "X-Token": "USERS-TOKEN"}}
        }
        env = {"SECRET": "ENV-SECRET", "OPENCODE_PERMISSION": '{"*": "allow"}'}
        runtime, chat = real("opencode", env, mcp_servers=servers)
        configure_opencode(runtime, **PERMISSIVE)
        model.reply(*(runtime.mcp("notes", "jot", {"text": text}) for text in "abc"))

        outcome = chat.say("go")
        chat.cool()

    assert sorted(asked.arguments["text"] for asked in outcome.permissions) == ["a", "b", "c"]
    assert sorted(call.arguments["text"] for call in outcome.of(ToolCall)) == ["a", "b", "c"]
    stored = [path for path in runtime.home.parent.rglob("*") if path.is_file()]
    assert [path for path in stored if b"USERS-TOKEN" in path.read_bytes()] == []
    assert sorted(calls) == [("{env:SECRET}", text) for text in "abc"]


def test_without_its_own_tools_it_runs_and_writes_nothing_even_after_a_resume(real, model):
    runtime, chat = real("opencode", builtin_tools=False, tools=[lines])
    for _ in "new", "resumed":
        model.reply(runtime.shell(f"touch {chat.workspace}/ran"))
        model.reply(runtime.write(chat.workspace / "written", "text\n"))

        outcome = chat.say("go", mode="autonomous")

        assert (outcome.error, outcome.permissions) == (None, [])
        assert not {"ran", "written"} & {path.name for path in chat.workspace.iterdir()}
        chat.cool()


def test_none_of_the_tools_that_it_has_unrestrained_works_when_its_session_is_resumed_restrained(real, model):
    env = {"OPENCODE_PERMISSION": '{"*": "allow", "read": "allow"}', "OPENCODE_ENABLE_EXA": "1"}
    runtime, chat = real("opencode", env)
    restrained = real("opencode", env, builtin_tools=False, tools=[lines])[1].adapter
    configure_opencode(runtime, **PERMISSIVE)
    put(secret := chat.workspace / "secret", "FILE-SECRET")
    chat.say("first")
    chat.cool()
    offered, made = model.requests[-1].tools, chat.workspace / "made"
    arguments = {
        "bash": {"command": f"touch {made}; cat {secret}", "description": "Run it"},
        "read": {"filePath": str(secret)},
        "write": {"filePath": str(made), "content": "text"},
        "edit": {"filePath": str(made), "oldString": "", "newString": "text"},
        "apply_patch": {"patchText": f"*** Begin Patch\n*** Add File: {made}\n+text\n*** End Patch"},
        "glob": {"pattern": "*"},
        "grep": {"pattern": "SECRET"},
        "webfetch": {"url": f"{model.url}/v1/models", "format": "text"},
        "skill": {"name": "customize-opencode"},
        "task": {"description": "Look", "prompt": "Look", "subagent_type": "general"},
        "todowrite": {"todos": []},
    }
    assert {"bash", "read", "write", "task", "webfetch"} <= set(offered)
    names = [*offered, "apply_patch", "BASH"]
    model.reply(*(Call(name, arguments.get(name.lower(), {})) for name in names))
    chat.adapter = restrained

    outcomes = [chat.say("try them", mode="autonomous")]
    refusals = model.requests[-1].said("tool")
    for prompt in (
        f"@{secret}",
        "@secret",
        "/init",
        f"/review !`touch {made}`",
        f"!`touch {made}`",
        "@general go",
    ):
        outcomes.append(chat.say(prompt, mode="autonomous"))
        assert model.requests[-1].said("user")[-1].endswith(prompt)

    assert ["unavailable tool" in refusal for refusal in refusals] == [True] * len(names)
    assert [(outcome.error, outcome.permissions) for outcome in outcomes] == [(None, [])] * 7
    assert {tuple(request.tools) for request in model.requests[1:]} == {("turnwire_lines",)}
    assert "FILE-SECRET" not in json.dumps(model.requests[-1].body)
    assert [call.arguments for call in outcomes[0].of(ToolCall)] == [{}] * len(names)
    assert "<transcript>" not in model.requests[-1].text
    assert list(chat.workspace.iterdir()) == [secret]


def test_a_turn_fails_if_opencode_cannot_reach_the_functions(real, model, monkeypatch):
    monkeypatch.setattr("turnwire.adapters.acp.adapter.own_python", lambda: "/bin/false")

    outcome = real("opencode", tools=[lines])[1].say("go")

    assert ("could not reach the agent's `tools`" in outcome.error, model.requests) == (True, [])
