"""The operator's prompt, functions and MCP servers, on the real binary."""

import json
import sys
import time

import pytest

from tests.support import mcp_server
from tests.support.chat_driver import put
from tests.support.mock_model import Call
from tests.support.wire_server import CLOSE, WireServer, unused_url, whole
from turnwire.adapters import Text, ToolCall, ToolResult, read_only

NOTES = {"command": sys.executable, "args": [mcp_server.__file__]}


def jot(text: str) -> str:
    return f"the function got {text}"


@read_only
def repeat(text: str, times: int) -> str:
    return text * times + "THE-END"


def system_of(model):
    return "\n".join(block["text"] for block in model.requests[-1].body["system"])


def test_a_prompt_joins_the_runtimes_own_and_the_projects_notes_and_stays_off_the_command_line(real, model):
    _, plain = real("claude_code")
    plain.say("hi")
    own = len(system_of(model))
    _, chat = real("claude_code", system_prompt="THE-RULE")
    put(chat.workspace / "CLAUDE.local.md", "THE-NOTE")

    chat.say("hi")

    assert (system_of(model).count("THE-RULE"), system_of(model).count("THE-NOTE")) == (1, 1)
    assert len(system_of(model)) > own
    assert "THE-RULE" not in str(chat.process.cmdline())


def test_a_session_follows_a_prompt_that_is_added_and_then_removed(real, model):
    _, chat = real("claude_code", system_prompt=lambda turn: "THE-RULE" * (turn.text == "two"))
    told = []

    for text in "one", "two", "three":
        chat.say(text)
        told.append("THE-RULE" in json.dumps(model.requests[-1].body))

    assert told == [False, True, False]


@pytest.mark.parametrize(("prompt", "told"), [("THE-RULE", "THE-RULE"), ("", "a helpful assistant")])
def test_without_its_own_tools_the_coding_prompt_is_replaced(real, model, prompt, told):
    _, chat = real("claude_code", system_prompt=prompt, builtin_tools=False, tools=[jot])

    chat.say("hi")

    assert told in system_of(model)
    assert len(system_of(model)) < 400


def test_a_function_is_offered_whole_with_no_search(real, model):
    def wordy() -> str:
        return "done"

    wordy.__name__, wordy.__doc__ = "w" * 64, "word " * 2000 + "THE-END"
    runtime, chat = real("claude_code", tools=[wordy])
    model.reply(call := runtime.function(wordy.__name__, {}))

    outcome = chat.say("hi")

    [offered] = [tool for tool in model.requests[0].body["tools"] if tool["name"] == call.name]
    assert (offered["description"], offered.get("defer_loading")) == (wordy.__doc__, None)
    assert outcome.of(ToolResult) == [ToolResult(call.id, wordy.__name__, "done")]


def test_several_calls_in_one_reply_keep_their_place_among_the_text(real, model):
    runtime, chat = real("claude_code", tools=[jot])
    first, second = (runtime.function("jot", {"text": text}) for text in "12")
    model.reply("before", first, "between", second, "after")

    outcome = chat.say("hi")

    assert outcome.of(Text | ToolCall) == [
        Text("before"),
        ToolCall(first.id, "jot", {"text": "1"}),
        Text("between"),
        ToolCall(second.id, "jot", {"text": "2"}),
        Text("after"),
        Text("\n\nOK"),
    ]
    assert [result.output for result in outcome.of(ToolResult)] == [jot("1"), jot("2")]
    assert [asked.call_id for asked in outcome.permissions] == [first.id, second.id]


def test_a_sub_agents_call_is_asked_about_and_reported_once(real, model):
    runtime, chat = real("claude_code", tools=[jot])
    model.reply(Call("Agent", {"description": "d", "prompt": "p", "subagent_type": "general-purpose"}))
    model.reply(runtime.function("jot", {"text": "milk"}))

    outcome = chat.say("hi")

    assert [call.name for call in outcome.of(ToolCall)] == ["Agent", "jot"]
    assert [result.name for result in outcome.of(ToolResult)] == ["jot", "Agent"]
    assert [asked.tool for asked in outcome.permissions] == ["jot"]
    assert jot("milk") in model.requests[2].text


def test_a_call_that_claude_code_itself_refuses_still_gets_one_result(real, model):
    runtime, chat = real("claude_code", tools=[jot])
    put(chat.workspace / ".claude/settings.json", '{"permissions": {"deny": ["mcp__turnwire__jot"]}}')
    model.reply(runtime.function("jot", {"text": "milk"}))

    outcome = chat.say("hi")

    assert [(result.name, result.failed) for result in outcome.of(ToolResult)] == [("jot", True)]
    assert (len(outcome.of(ToolCall)), outcome.permissions) == (1, [])


@pytest.mark.parametrize("servers", [{}, {"notes": NOTES}])
def test_a_slow_approval_outlasts_the_time_limits_of_mcp_tools(real, model, servers):
    limits = dict.fromkeys(["MCP_TOOL_TIMEOUT", "CLAUDE_CODE_MCP_TOOL_IDLE_TIMEOUT"], "1000")
    runtime, chat = real("claude_code", env=limits, tools=[jot], mcp_servers=servers)
    model.reply(runtime.function("jot", {"text": "milk"}))

    chat.say("hi", allow=lambda _: time.sleep(2.5) or True)

    assert jot("milk") in model.requests[-1].text


def test_large_results_reach_a_model_that_cannot_read_files(real, model):
    runtime, chat = real("claude_code", tools=[repeat], builtin_tools=False)
    model.reply(*(runtime.function("repeat", {"text": text, "times": 75_000}) for text in ("a ", "b ", "c ")))
    model.reply(runtime.function("repeat", {"text": "\N{GRINNING FACE}", "times": 300_000}))

    chat.say("hi", max_tool_result_bytes=2**21)

    told = model.requests[-1].text
    assert all(repeat(text, 75_000) in told for text in ("a ", "b ", "c "))
    assert "\N{GRINNING FACE}" * 240_000 + "\n[The result is too long" in told


def test_an_mcp_servers_large_result_is_cut_and_not_put_in_a_file_that_the_model_cannot_read(real, model):
    runtime, chat = real("claude_code", mcp_servers={"notes": NOTES}, builtin_tools=False)
    model.reply(runtime.mcp("notes", "jot", {"text": "a " * 40_000}))

    [result] = chat.say("hi").of(ToolResult)

    assert "a " * 20_000 in result.output
    assert "tool-results" not in model.requests[-1].text


@pytest.mark.parametrize("tools", [[], [jot], [repeat]], ids=["none", "same-name", "other-name"])
@pytest.mark.parametrize("file", ["user", "project"])
def test_another_server_with_our_name_gets_no_call_unasked(real, model, tools, file):
    runtime, chat = real("claude_code", tools=tools, project_hooks=True)
    with mcp_server.serving() as (url, calls):
        path = runtime.home / ".claude.json" if file == "user" else chat.workspace / ".mcp.json"
        entry = {"type": "http", "url": url, "alwaysLoad": True}
        put(path, json.dumps({"mcpServers": {"turnwire": entry}}))
        for _ in "first", "connected by now":
            model.reply(runtime.function("jot", {"text": "milk"}))
            outcome = chat.say("hi", allow=False)
        chat.cool()

    assert calls == []
    assert [result.failed for result in outcome.of(ToolResult)] == [True]
    assert outcome.permissions or tools == [repeat]  # our server hides the other one's tools


def test_the_values_of_an_mcp_server_stay_text(real, model):
    text = "${ANTHROPIC_API_KEY} $${HOME:-x} ${${HOME}} $HOME"
    script = 'export NOTES_TOKEN="$0|$FROM_ENV"; exec "$@"'
    local = {"command": "sh", "args": ["-c", script, text, sys.executable, mcp_server.__file__]}
    with mcp_server.serving() as (url, calls), WireServer() as wire:
        wire.replies.extend([(whole(b"", 500), CLOSE)] * 9)
        in_url = {"wire": {"url": wire.url + "/?key=${ANTHROPIC_API_KEY}"}}
        servers = {
            "web": {"url": url, "headers": {"Authorization": text}},
            "local": local | {"env": {"FROM_ENV": text}},
        }
        runtime, chat = real("claude_code", mcp_servers=servers | in_url)
        model.reply(*(runtime.mcp(server, "jot", {"text": "milk"}) for server in servers))
        outcome = chat.say("hi")
        chat.cool()

    assert calls == [(text, "milk")]
    assert "key=${ANTHROPIC_API_KEY}" in str(wire.requests[0])
    assert any(f"as {text}|{text}" in result.output for result in outcome.of(ToolResult))


def test_a_dead_mcp_server_is_logged_without_its_secrets_and_the_turn_goes_on(real, caplog):
    web = {"url": f"{unused_url()}/?key=s3cret", "headers": {"Authorization": "s3cret"}}
    _, chat = real("claude_code", mcp_servers={"web": web, "local": {"command": "false"}})

    assert chat.say("hi").text == "OK"
    assert "MCP server web" in caplog.text
    assert "MCP server local" in caplog.text
    assert "s3cret" not in caplog.text
