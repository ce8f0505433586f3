"""Arguments and results on their way through the real programs, two of which are written in JavaScript."""

import sys
from decimal import Decimal
from typing import Any

import pytest

from tests.support.chat_driver import put
from tests.support.operator_tools import manual
from turnwire.adapters import State, ToolCall, ToolResult, Turn, read_only
from turnwire.adapters.registry import adapter_class

ID = 2400000000000000123
HUGE = 2**70 + 1
AMOUNT = "12345678901.23456789"
ORDERS_SERVER = f"""
from mcp.server.mcpserver import MCPServer
from mcp.server.mcpserver.exceptions import ToolError
from mcp.types import CallToolResult
server = MCPServer("orders", log_level="CRITICAL")

@server.tool()
def cancel(order: int) -> str:
    with open("cancelled", "a") as file:
        print(order, file=file)
    return "cancelled"

@server.tool()
def newest() -> CallToolResult:
    return CallToolResult(content=[], structured_content={{"order": {HUGE}}})

@server.tool(structured_output=False)
def dump(fail: bool) -> str:
    if fail:
        raise ToolError("wordy " * 1000)
    return "wordy " * 1000

@server.tool(structured_output=False)
def flood() -> str:
    return "a" * 3_000_000

server.run()
"""

opencode = pytest.param("opencode", marks=pytest.mark.agents)


@pytest.fixture
def shop(real, model, tmp_path):
    """Gives `(runtime, chat, got)`, where `got` has the arguments of each refund that ran."""
    got = []

    def refund(order: int = 0, more: list[int] = (), notes: Any = None, euros: Decimal = 0, kg: float = 0):
        got.append(next(filter(None, (order, more, notes, euros, kg)), "nothing"))
        return {"next": ID + 1, "last": HUGE + 1}

    @read_only
    def dump(fail: bool) -> str:
        if fail:
            raise OSError("wordy " * 1000)
        return "wordy " * 1000

    def start(name):
        put(tmp_path / "orders.py", ORDERS_SERVER)
        servers = {"orders": {"command": sys.executable, "args": [str(tmp_path / "orders.py")]}}
        return *real(name, tools=[refund, dump], mcp_servers=servers, builtin_tools=False), got

    return start


@pytest.mark.parametrize("name", ["claude_code", opencode])
def test_a_number_that_javascript_rounds_is_refused_unasked_and_works_in_quotes(shop, model, name):
    runtime, chat, got = shop(name)
    rounded = [
        *({"order": order} for order in (ID, -ID, 2**53 + 1, HUGE, 2.4e18)),
        {"more": [1, ID]},
        {"notes": {"ids": [HUGE]}},
        f'{{"euros": {AMOUNT}}}',
    ]
    kept = [
        ({"order": str(ID)}, ID),
        ({"more": [str(-HUGE)]}, [-HUGE]),
        ({"order": 2**53 - 1}, 2**53 - 1),
        ({"euros": AMOUNT}, Decimal(AMOUNT)),
        ({"euros": 19.99}, Decimal("19.99")),
        ({"kg": 5.97e24}, 5.97e24),
        ({"more": "[1]", "order": None}, [1]),
    ]
    model.reply(*(runtime.function("refund", arguments) for arguments in rounded))
    for arguments, _ in kept:
        model.reply(runtime.function("refund", arguments))

    outcome = chat.say("go")

    assert got == [value for _, value in kept]
    assert len(outcome.permissions) == len(kept)
    assert outcome.permissions[0].arguments == {"order": ID}
    assert model.requests[1].text.count("original digits in quotes") == len(rounded)
    assert f'{{"next":{ID + 1},"last":{HUGE + 1}}}' in model.requests[-1].text

    model.reset()
    for order in ID, str(ID):
        model.reply(runtime.mcp("orders", "cancel", {"order": order}))

    outcome = chat.say("go")

    assert (chat.workspace / "cancelled").read_text() == f"{ID}\n"
    assert [asked.arguments for asked in outcome.permissions] == [{"order": str(ID)}]
    assert model.requests[1].text.count("original digits in quotes") == len(rounded) + 1

    model.reset()
    chat.cool()
    model.reply(*(runtime.function("dump", {"fail": fail}) for fail in (False, True)))

    chat.say("go", max_tool_result_bytes=600)

    assert 150 < model.requests[-1].text.count("wordy") < 200
    if name == "opencode":  # which has no limit of its own without its tools
        model.reply(runtime.mcp("orders", "dump", {"fail": False}))
        chat.say("go", max_tool_result_bytes=600)
        assert model.requests[-1].said("tool")[-1].count("wordy") <= 100


@pytest.mark.agents
def test_codex_keeps_every_digit_and_its_results_are_cut(shop, model):
    runtime, chat, got = shop("codex")
    for arguments in {"order": ID}, {"notes": [-HUGE]}, f'{{"euros": {AMOUNT}}}', "null":
        model.reply(runtime.function("refund", arguments))
    model.reply(runtime.mcp("orders", "cancel", {"order": HUGE}))
    model.reply(runtime.mcp("orders", "newest", "null"))
    model.reply(*(runtime.function("dump", {"fail": fail}) for fail in (False, True)))
    model.reply(*(runtime.mcp("orders", "dump", {"fail": fail}) for fail in (False, True)))
    model.reply(runtime.mcp("orders", "flood", {}))

    outcome = chat.say("go", max_tool_result_bytes=600, max_line_bytes=2**20)

    assert (outcome.error, outcome.text) == (None, "OK")
    assert "The tool ran, but its result is too long" in model.requests[-1].said()[-1]
    assert got == [ID, [-HUGE], Decimal(AMOUNT), "nothing"]
    assert (chat.workspace / "cancelled").read_text() == f"{HUGE}\n"
    shown = [{"order": ID}, {"notes": [str(-HUGE)]}, {"euros": AMOUNT}, {}, {"order": str(HUGE)}]
    for events in outcome.permissions, outcome.of(ToolCall):
        assert [event.arguments for event in events[:5]] == shown
    assert outcome.of(ToolResult)[5].output == f'{{"order":"{HUGE}"}}'
    dumps = [text for text in model.requests[-1].said() if "wordy" in text]
    assert [len(text.removeprefix("The call failed. ")) for text in dumps] == [600] * 4


@pytest.mark.agents
@pytest.mark.parametrize("name", ["codex", "opencode"])
def test_a_stop_at_a_result_asks_the_model_nothing_more_and_keeps_no_session_that_lacks_it(real, model, name):
    """The engine stops a turn at that moment when its budget is spent."""
    runtime, chat = real(name, tools=[manual], builtin_tools=False)
    model.reply(runtime.function("manual", {}))
    turn, events = Turn(text="go", workspace=chat.workspace), []

    for event in chat.adapter.run(turn):
        events.append(event)
        if isinstance(event, ToolResult):
            turn.cancel.request()

    assert (len(model.requests), events[-1]) == (1, State({}))


@pytest.mark.parametrize("parameter", ["größe", "a" * 65])
def test_a_parameter_name_that_claude_code_would_drop_the_tool_for_stops_start_up(parameter):
    exec(f"def shirts({parameter}: int): ...", names := {})
    adapter = adapter_class("claude_code")

    with pytest.raises(ValueError, match=f"shirts cannot be a tool: .* {parameter} "):
        adapter(adapter.Settings(tools=[names["shirts"]]))
