"""How any ACP agent reaches the operator's functions, seen from a scripted one."""

import json
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pytest

from tests.support.chat_driver import fake_agent, put
from tests.support.client import wait_for
from tests.support.server import ROOT
from turnwire.adapters import Text, ToolCall, ToolResult, Turn, read_only
from turnwire.adapters.acp import function_server


@read_only
def echo(text: str) -> str:
    """Say it back."""
    return text


def refund(turn: Turn) -> str:
    put(turn.workspace / "refunded", "")
    return "done"


@pytest.fixture
def chat(open_chat):
    return open_chat(fake_agent(tools=[echo, refund]))


def socket_path(chat):
    return Path(json.loads(chat.say("say(json.dumps(SERVERS['turnwire']['args']))").text)[-2])


OFFICIAL_CLIENT = """
import asyncio, mcp

async def use():
    entry, progress = SERVERS["turnwire"], []

    async def note(*report):
        progress.append(report)
        if len(progress) == 2:
            open("progressed", "w").close()

    async with mcp.Client(mcp.StdioServerParameters(command=entry["command"], args=entry["args"])) as client:
        tools = {tool.name: tool for tool in (await client.list_tools()).tools}
        results = [
            await client.call_tool("echo", {"text": "é" * 2_000_000}),
            await client.call_tool("echo", {}),
            await client.call_tool("refund", progress_callback=note),
        ]
    told = [[len(result.content[0].text), result.is_error] for result in results]
    echo = tools["echo"]
    say(json.dumps([echo.description, echo.input_schema["required"], told[::2], told[1][1]]))

asyncio.run(use())
"""


def test_the_official_client_lists_and_calls_and_sees_progress_while_the_user_decides(chat, monkeypatch):
    monkeypatch.setattr(function_server, "PROGRESS_SECONDS", 0.02)

    outcome = chat.say(
        OFFICIAL_CLIENT,
        allow=lambda _: wait_for((chat.workspace / "progressed").exists),
        max_tool_result_bytes=2**23,
    )

    assert json.loads(outcome.text) == ["Say it back.", ["text"], [[2_000_000, False], [4, False]], True]


def test_a_call_falls_between_the_text_before_and_after_it(chat):
    outcome = chat.say("mcp = Mcp()\nfor n in '12': say('x' * 200_000); say(mcp.call('echo', text=n))")

    told = [(type(event), getattr(event, "text", "")[-3:]) for event in outcome.events[:-1]]
    assert told == [
        step for n in "12" for step in [(Text, "xxx"), (ToolCall, ""), (ToolResult, ""), (Text, f"\n\n{n}")]
    ]


def test_a_call_does_not_wait_for_the_drivers_next_tick(chat, monkeypatch):
    monkeypatch.setattr("turnwire.adapters.process.driver.TICK_SECONDS", 30)
    started = time.monotonic()

    assert chat.say("say(Mcp().call('echo', text='hi'))").text == "hi"
    assert time.monotonic() - started < 25


@pytest.mark.parametrize(
    "title",
    ["turnwire_refund", "mcp__turnwire__refund", "Tool: turnwire/refund", "refund (turnwire MCP Server)"],
)
def test_an_agents_own_account_of_a_call_is_neither_shown_nor_asked_about(chat, title):
    outcome = chat.say(
        f"say(ask('c1', title={title!r}, kind='other')['result']['outcome']['optionId']);"
        "Mcp().call('refund'); update('tool_call_update', toolCallId='c1', status='completed')"
    )

    assert outcome.text == "allow_once"
    assert [asked.tool for asked in outcome.permissions] == ["refund"]
    assert [event.name for event in outcome.of(ToolCall | ToolResult)] == ["refund"] * 2


def test_a_command_that_is_titled_like_a_function_still_asks(chat):
    outcome = chat.say("say(ask('rm', title='turnwire_echo')['result']['outcome']['optionId'])", allow=False)

    assert (outcome.text, len(outcome.of(ToolCall))) == ("reject_once", 1)


@pytest.mark.parametrize(
    "give_up",
    [
        "mcp.send(method='notifications/cancelled', params={'requestId': 1})",
        "mcp.process.kill()",
        "send(id=3, result={'stopReason': 'end_turn'})",
        "os._exit(1)",
    ],
)
def test_a_call_that_the_agent_gives_up_does_not_run_on_a_late_yes(chat, give_up):
    def approve_late(permission):
        put(chat.workspace / "asked", "")
        wait_for(lambda: not chat.last.turn.runtime_alive())
        put(chat.workspace / "noticed", "")
        return True

    script = f"mcp = Mcp(); mcp.start('refund'); wait_for_file('asked'); {give_up}; wait_for_file('noticed')"
    outcome = chat.say(script, allow=approve_late)

    assert [result.failed for result in outcome.of(ToolResult)] == [True]
    assert not (chat.workspace / "refunded").exists()


def test_a_call_that_is_withdrawn_while_it_waits_for_another_never_starts(open_chat):
    @read_only
    def stall(turn: Turn) -> None:
        put(turn.workspace / "stalled", "")
        wait_for((turn.workspace / "withdrawn").exists)

    outcome = open_chat(fake_agent(tools=[stall, echo])).say(
        "import socket; peer = socket.socket(socket.AF_UNIX); peer.connect(SERVERS['turnwire']['args'][-2])\n"
        "mcp = Mcp(); mcp.process.stdin = peer.makefile('wb')\n"
        "mcp.start('stall'); mcp.start('echo', 2, text='hi'); wait_for_file('stalled')\n"
        "mcp.send(method='notifications/cancelled', params={'requestId': 2})\n"
        "open('withdrawn', 'w').close(); peer.recv(1); say('over')"
    )

    assert [call.name for call in outcome.of(ToolCall)] == ["stall"]


def test_a_call_between_turns_is_refused_and_not_run_in_the_next(chat):
    chat.say(
        "import socket; peer = socket.socket(socket.AF_UNIX); peer.connect(SERVERS['turnwire']['args'][-2])\n"
        "mcp = SERVERS['client'] = Mcp()\n"
        "mcp.process.stdin, mcp.process.stdout = peer.makefile('wb'), peer.makefile('rb')\n"
        "say('hi'); send(id=3, result={'stopReason': 'end_turn'})\n"
        "wait_for_file('over'); mcp.start('refund'); open('sent', 'w').close()"
    )
    put(chat.workspace / "over", "")
    wait_for((chat.workspace / "sent").exists)

    outcome = chat.say("say(SERVERS['client'].result())")

    assert ("did not run" in outcome.text, outcome.of(ToolCall)) == (True, [])


def test_only_the_agents_own_processes_are_served(chat):
    path = socket_path(chat)
    running = chat.start("wait_for_file('tried'); say('hi')")

    with socket.socket(socket.AF_UNIX) as stranger:
        stranger.settimeout(30)
        stranger.connect(str(path))
        assert stranger.recv(1) == b""
    put(chat.workspace / "tried", "")

    assert running.result().text == "hi"
    assert path.parent.stat().st_mode & 0o777 == 0o700
    chat.cool()
    assert not path.parent.exists()


def test_a_long_temporary_folder_and_a_server_that_is_not_python_do_no_harm(chat, tmp_path, monkeypatch):
    (long := tmp_path / ("x" * 120)).mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(long))
    monkeypatch.setattr(sys, "executable", "/usr/bin/uwsgi")

    assert chat.say("say(Mcp().call('echo', text='hi'))").text == "hi"


ON_GEVENT = """
from gevent import monkey; monkey.patch_all()
import pathlib, threading
from tests.support.chat_driver import Chat, fake_agent

both = threading.Barrier(2, timeout=60)

def meet() -> str:
    both.wait()
    return "met"

with Chat(fake_agent(tools=[meet]), pathlib.Path({folder!r})) as one, Chat(one.adapter, one.workspace) as two:
    turns = [chat.start("say(Mcp().call('meet'))") for chat in (one, two)]
    print(*(turn.result().text for turn in turns))
"""


def test_two_turns_call_at_once_on_gevent(chat):
    command = [sys.executable, "-c", ON_GEVENT.format(folder=str(chat.workspace))]

    assert subprocess.check_output(command, cwd=ROOT, text=True, timeout=120) == "met met\n"
