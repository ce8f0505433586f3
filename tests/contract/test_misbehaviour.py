"""A runtime that misbehaves fails its own turn, and harms neither the server nor the session."""

import sys

import pytest

from tests.contract.rig import Chat, error_of
from tests.support.chat_driver import FAKE_AGENT, put
from tests.support.client import wait_for
from tests.support.mock_model import MockModel, Pause, Raw
from tests.support.server import Server

MAX_LINE_BYTES = 12_000_000
AGENT = {
    "agent_name": "fake",
    "agents": {"fake": {"runtime": "acp", "command": [sys.executable, FAKE_AGENT], "asks_permission": True}},
}

BABBLER = """#!/bin/sh
echo junk; echo '{}'
if rm hang; then trap '' TERM; sleep 300; fi
"""


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    limits = {"max_line_bytes": MAX_LINE_BYTES, "max_turn_bytes": 15_000_000}
    with Server(tmp_path_factory.mktemp("fake"), **AGENT, **limits) as server:
        yield server


@pytest.fixture
def chat(server):
    workers = server.workers
    with Chat(server) as chat:
        yield chat
        assert chat.say("say('again')").text == "again"
    assert server.workers == workers


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        ("os._exit(0)", "exited with status 0"),
        ("os.kill(os.getpid(), 9)", "signal 9"),
        ("signal.alarm(1); ask('make')", "signal 14"),
        ("while True: write(b'x' * 100_000)", "max_line_bytes"),
        ("while True: say('x' * 1_000_000)", "max_turn_bytes"),
    ],
)
def test_a_crash_or_a_flood_is_a_failure_that_keeps_its_text(chat, fault, reason):
    assert reason in chat.fail(f"say('partial')\n{fault}")
    assert chat.history[-1][1].startswith("partial")
    assert chat.processes == []


def test_junk_is_skipped_and_is_no_answer(chat):
    junk = r"write(b'hello\n\xff\x00\n[1]\n{\n'); update('new_kind')"

    assert chat.say(rf"{junk}; say('a\0b \ud83d')").text == chat.history[-1][1] == "a\0b \ufffd"
    assert "without an answer" in chat.fail(junk)


def test_a_line_of_ten_megabytes_is_delivered_and_stored(chat):
    assert chat.say("say('x' * 10_000_000)").text == chat.history[-1][1] == "x" * 10_000_000


def test_a_line_may_be_as_long_as_the_limit_and_no_longer(chat):
    def line_of(size):
        return rf"write(b'x' * {size} + b'\n'); say('fine')"

    assert chat.say(line_of(MAX_LINE_BYTES)).text == "fine"
    assert "max_line_bytes" in chat.fail(line_of(MAX_LINE_BYTES + 1))


def test_a_huge_tool_result_is_cut_with_a_mark(chat):
    stream = chat.say("update('tool_call', toolCallId='a', status='completed', rawOutput='é' * 1_700_000)")

    [result] = stream.data("tool-result")
    assert len(result["output"].encode()) <= 256 * 1024
    assert "max_tool_result_bytes" in result["output"][-100:]


@pytest.mark.parametrize("hang", ["time.sleep(300)", r"while True: write(b'junk\n' * 1000)"])
def test_a_hang_fails_the_turn_at_the_limit_on_silence(serve, hang):
    chat = Chat(serve(**AGENT, silence_seconds=2))
    stream = chat.start(f"signal.signal(15, signal.SIG_IGN)\n{hang}")

    assert chat.server.turn("hello", agent_name="scripted").text == "hello"
    assert "silence_seconds" in error_of(stream)
    assert chat.processes == []


@pytest.mark.parametrize("agent", ["claude_code", "codex"])
def test_a_program_that_never_speaks_the_protocol_fails_or_is_stopped(serve, tmp_path, agent):
    program = tmp_path / "program"
    put(program, BABBLER)
    program.chmod(0o755)
    chat = Chat(serve(agent_name=agent, agents={agent: {"cli_path": program}}))

    assert "exited with status 0" in chat.fail("hi")

    put(hang := chat.workspace / "hang", "")
    stream = chat.start("hi")
    wait_for(lambda: not hang.exists())
    chat.stop(stream, lambda: not chat.processes)


def test_a_model_server_that_floods_babbles_or_hangs_fails_only_that_turn(serve):
    with MockModel() as model:
        agents = {"m": {"runtime": "openai", "base_url": f"{model.url}/v1", "model": "m", "history_limit": 0}}
        chat = Chat(serve(agent_name="m", agents=agents, max_line_bytes=MAX_LINE_BYTES, silence_seconds=5))
        faults = {
            "max_line_bytes": "x" * MAX_LINE_BYTES,
            "malformed": Raw(b"data: {\n\n"),
            "silence": Pause(),
        }

        for reason, fault in faults.items():
            model.reply("partial", fault)
            assert reason in chat.fail("hi")
            assert chat.history[-1] == ("assistant", "partial")

        assert model.requests[-1].hung_up.wait(30)
        model.reply(Raw(b"event: new-kind\ndata: ?\n\n"), "x" * 10_000_000)
        assert chat.say("hi").text == "x" * 10_000_000
