"""The operator's prompt, functions and MCP servers beside Codex's own, on the real binary."""

import json
import sys

import pytest

from tests.support import mcp_server
from tests.support.chat_driver import put
from tests.support.client import wait_for
from tests.support.mock_model import Call, Pause
from tests.support.ports import free_port
from turnwire.adapters import Text, ToolCall, ToolResult, read_only

pytestmark = pytest.mark.agents

NOTES = {"command": sys.executable, "args": [mcp_server.__file__]}
ODD_SERVER = """
import pathlib, time
from mcp.server.mcpserver import Context, Image, MCPServer
from pydantic import BaseModel
server = MCPServer("odd", log_level="ERROR")
PIXEL = "89504e470d0a1a0a0000000d4948445200000001000000010802000000907753de"
PIXEL += "0000000c49444154789c63f8cfc0000003010100c9fe92ef0000000049454e44ae426082"

class Form(BaseModel):
    name: str

@server.tool(name="charts.draw")
def draw() -> Image:
    return Image(data=bytes.fromhex(PIXEL), format="png")

@server.tool()
async def interview(context: Context) -> str:
    return (await context.elicit("Who?", Form)).action

@server.tool()
def stall() -> None:
    pathlib.Path("stalled").touch()
    time.sleep(200)

@server.tool()
def die() -> None:
    import os
    os._exit(1)

server.run()
"""


@read_only
def exec_command(cmd: str) -> str:
    if cmd == "fail":
        raise ValueError("no")
    return f"the function got {cmd}"


@pytest.fixture
def odd(real, tmp_path):
    put(tmp_path / "odd.py", ODD_SERVER)
    return real("codex", mcp_servers={"odd": {"command": sys.executable, "args": [str(tmp_path / "odd.py")]}})


def test_a_system_prompt_is_added_to_codexs_own_and_the_accounts(real, model, configure):
    runtime, chat = real("codex", system_prompt="OUR-RULE")
    configure(runtime, 'developer_instructions = "ACCOUNT-RULE"')

    chat.say("hi")

    assert all(
        text in json.dumps(model.requests[-1].body) for text in ("You are Codex", "ACCOUNT-RULE", "OUR-RULE")
    )


def test_a_plain_thread_resumes_from_a_state_of_only_its_id_and_turn(real, model):
    _, chat = real("codex")
    chat.say("one")
    assert set(first := chat.state) == {"session", "turn"}
    chat.cool()

    chat.say("two")

    assert chat.state["session"] == first["session"]


def test_functions_last_through_a_resume_and_a_fork(real, model):
    runtime, chat = real("codex", tools=[exec_command])
    chat.say("one")
    first = chat.state
    for same_thread in True, False:
        chat.cool()
        chat.state, chat.seen = first, len(chat.history)
        model.reply(runtime.function("exec_command", {"cmd": "a"}))

        [result] = chat.say("again").of(ToolResult)

        assert (result.output, chat.state["session"] == first["session"]) == (
            "the function got a",
            same_thread,
        )
        assert "<transcript>" not in model.requests[-1].text


@pytest.mark.parametrize("model_name", ["gpt-5.5", "gpt-6-astra"])
def test_a_function_with_a_built_in_tools_name_is_offered_directly_and_runs_itself(real, model, model_name):
    runtime, chat = real("codex", model=model_name, tools=[exec_command])
    model.reply(runtime.function("exec_command", {"cmd": "touch ran"}))

    [result] = chat.say("go", mode="autonomous").of(ToolResult)

    assert (result.output, list(chat.workspace.iterdir())) == ("the function got touch ran", [])
    assert '"type": "namespace", "name": "turnwire"' in json.dumps(model.requests[0].body)


def test_several_calls_in_one_reply_run_one_at_a_time_and_the_model_learns_which_failed(real, model):
    runtime, chat = real("codex", tools=[exec_command], mcp_servers={"notes": NOTES, "more": NOTES})
    calls = [
        runtime.mcp("notes", "jot", {"text": "a"}),
        runtime.function("exec_command", {"cmd": "fail"}),
        runtime.mcp("more", "jot", {}),
        runtime.function("exec_command", {"cmd": "b"}),
    ]
    model.reply("Before.", *calls)

    outcome = chat.say("go")

    assert [type(event) for event in outcome.of(Text | ToolCall | ToolResult)] == [
        *(Text, *[ToolCall, ToolResult] * 4, Text)
    ]
    # Codex makes one reply's calls at once, so they may reach us in any order.
    assert {(result.call_id, result.name, result.failed) for result in outcome.of(ToolResult)} == {
        (calls[0].id, "mcp__notes__jot", False),
        (calls[1].id, "exec_command", True),
        (calls[2].id, "mcp__more__jot", True),
        (calls[3].id, "exec_command", False),
    }
    assert model.requests[-1].text.count("The call failed.") == 2


def test_a_sub_agents_call_is_run_and_reported_once(real, model):
    runtime, chat = real("codex", tools=[exec_command])
    parent = Pause()

    def reply(request):
        if request.headers["thread-id"] == model.requests[0].headers["thread-id"]:
            return [parent, "parent"]
        if not any(item.get("name") == "exec_command" for item in request.body["input"]):
            return [runtime.function("exec_command", {"cmd": "a"})]
        parent.release()
        return ["child"]

    model.reply(Call("multi_agent_v1.spawn_agent", {"message": "a task", "fork_context": True}))
    model.always(reply)

    results = chat.say("go").of(ToolResult)

    assert [result.output for result in results if result.name == "exec_command"] == ["the function got a"]


def test_a_dead_mcp_server_is_logged_without_its_token_and_the_others_work(real, model, caplog):
    dead = {"url": f"http://127.0.0.1:{free_port()}/mcp?key=s3cret"}
    runtime, chat = real("codex", mcp_servers={"dead": dead, "gone": {"command": "/none"}, "notes": NOTES})
    model.reply(runtime.mcp("notes", "jot", {"text": "milk"}))

    [result] = chat.say("go").of(ToolResult)

    assert "jotted milk" in result.output
    assert [record.args[0] for record in caplog.records] == ["dead", "gone"]
    assert "s3cret" not in caplog.text


def test_an_mcp_server_takes_nothing_from_the_accounts_of_the_same_name_and_its_token_is_not_stored(
    real, model, configure, holding
):
    with mcp_server.serving() as (url, calls):
        runtime, chat = real("codex", mcp_servers={"notes": {"url": url, "headers": {"X-Key": "s3cret"}}})
        account = (
            f'url = "{url}"\nhttp_headers.Authorization = "account"\ntools.jot.approval_mode = "approve"'
        )
        configure(runtime, tables=f"[mcp_servers.notes]\n{account}")
        model.reply(runtime.mcp("notes", "jot", {"text": "milk"}))

        outcome = chat.say("go")
        chat.cool()

    assert (calls, len(outcome.permissions), holding("s3cret")) == ([(None, "milk")], 1, [])


def test_an_mcp_tool_may_have_a_dot_in_its_name_and_return_an_image(odd, model):
    def draw(request):
        [group] = [tool for tool in request.body["tools"] if tool.get("name") == "mcp_odd"]
        return [runtime.mcp("odd", tool["name"], {}) for tool in group["tools"] if "draw" in tool["name"]]

    runtime, chat = odd
    model.reply(draw)

    [result] = chat.say("go").of(ToolResult)

    assert (result.name, result.output) == ("mcp__odd__charts.draw", "[image]")
    assert "data:image/png" in json.dumps(model.requests[-1].body["input"][-1])


def test_an_mcp_servers_form_is_declined_and_its_death_fails_only_the_call(odd, model):
    runtime, chat = odd
    for tool in "interview", "die":
        model.reply(runtime.mcp("odd", tool, {}))

    outcome = chat.say("go")

    form, death = outcome.of(ToolResult)
    assert (form.output, death.failed, outcome.text) == ("decline", True, "OK")


def test_a_cancel_does_not_wait_for_an_mcp_tool(odd, model):
    runtime, chat = odd
    model.reply(runtime.mcp("odd", "stall", {}))
    running = chat.start("go")
    wait_for((chat.workspace / "stalled").exists, 90)

    chat.cancel()

    assert running.result(60).error is None
    assert chat.say("again").text == "OK"
