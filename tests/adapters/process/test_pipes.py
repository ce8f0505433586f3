"""The process plumbing, against a scripted agent that misbehaves."""

import json
import subprocess
import sys
from pathlib import Path

import psutil
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.chat_driver import STUBBORN, fake_agent, put, stubborn_processes
from tests.support.client import wait_for
from tests.support.server import alive
from turnwire.adapters import State, Text, Turn
from turnwire.adapters.acp import Acp
from turnwire.adapters.claude_code import ClaudeCode
from turnwire.adapters.codex import Codex
from turnwire.adapters.reading.json_values import parse

RUN_STUBBORN = f"subprocess.Popen({STUBBORN!r}, shell=True)"


@pytest.fixture
def chat(open_chat):
    return open_chat(fake_agent())


@pytest.mark.parametrize(
    ("ending", "reason"),
    [
        (
            "print('\\x1b[31mout of memory', file=sys.stderr); os._exit(3)",
            "status 3 before it had finished: out of memory",
        ),
        ("os._exit(0)", "status 0"),
        ("os.kill(os.getpid(), 9)", "signal 9"),
        ("os.close(1); time.sleep(300)", "closed its output"),
        ('write(b\'{"id": 3, "resu\'); os._exit(0)', "status 0"),
        ("subprocess.Popen(['sleep', '300']); os._exit(1)", "status 1"),
    ],
)
def test_an_agent_that_ends_early_fails_the_turn_and_the_next_one_works(chat, ending, reason):
    outcome = chat.say(f"say('partial'); {ending}")

    assert outcome.text == "partial"
    assert reason in outcome.error
    assert chat.warm is None
    assert chat.say("say('again')").text == "again"


def test_junk_and_unknown_messages_are_skipped(chat):
    outcome = chat.say(
        r"write(b'hello\n\n\xff\x00\n[1]\nnull\n{\n{}\n{\x22a\x22:' + b'[' * 100000 + b'\n');"
        "send(id=99, result={}); send(method='new/kind', params=7); update('new_kind'); say('fine')"
    )

    assert (outcome.text, outcome.error) == ("fine", None)


def test_nothing_but_junk_is_not_an_answer(chat):
    assert "without an answer" in chat.say("write(b'hello\\n')").error


def test_an_unknown_request_is_answered_with_an_error(chat):
    assert chat.say("say(str(request('fs/write_text_file')['error']['code']))").text == "-32601"


def test_a_line_of_ten_megabytes_arrives_whole(chat):
    assert chat.say("say('é' + 'x' * 10_000_000)").text == "é" + "x" * 10_000_000


@pytest.mark.parametrize("flood", ["say('x' * 2000)", "while True: write(b'x' * 100)"])
def test_a_line_past_the_limit_fails_the_turn_and_names_the_limit(chat, flood):
    assert "1,000 bytes (max_line_bytes)" in chat.say(flood, max_line_bytes=1000).error
    assert chat.say("say('again')").text == "again"


def test_a_large_prompt_does_not_deadlock_with_an_agent_that_is_writing(open_chat):
    chat = open_chat(fake_agent("write(b'noise\\n' * 50_000); sys.stderr.write('x' * 1_000_000)"))
    prompt = "say(str(len(prompt))) #" + "x" * 1_000_000

    assert chat.say(prompt).text == str(len(prompt))


def test_half_a_surrogate_pair_becomes_a_replacement_character(chat):
    assert chat.say(r"say('a\ud83d b 😀 \ude00')").text == "a\ufffd b 😀 \ufffd"


@settings(derandomize=True, deadline=None, database=None)
@given(st.text(st.characters(codec=None)))
def test_any_javascript_string_parses_to_valid_unicode(text):
    expected = text.encode("utf-16", "surrogatepass").decode("utf-16", "replace")

    assert parse(json.dumps({"text": text}).encode()) == {"text": expected}


def test_the_agent_sees_only_the_allowed_variables(open_chat, monkeypatch):
    for name in ("TURNWIRE_DATABASE_URL", "OPENCLAW_GATEWAY_TOKEN", "ANTHROPIC_API_KEY", "TZ", "AWS_REGION"):
        monkeypatch.setenv(name, "server")
    chat = open_chat(fake_agent(env={"OWN": "agent"}, pass_env=["AWS_*"]))

    seen = json.loads(chat.say("say(json.dumps(dict(os.environ)))", worker_tag="w1").text)

    assert {name for name, value in seen.items() if value == "server"} == {"TZ", "AWS_REGION"}
    assert (seen["OWN"], seen["TURNWIRE_WORKER_TAG"]) == ("agent", "w1")


@pytest.mark.parametrize(
    ("adapter", "setting"),
    [
        (ClaudeCode(ClaudeCode.Settings(cli_path="/no/claude")), "CLAUDE_CLI_PATH"),
        (Codex(Codex.Settings(cli_path="no-codex")), "CODEX_CLI_PATH"),
        (Acp(Acp.Settings(command=["no-agent"])), "`command`"),
    ],
)
def test_a_missing_program_names_the_setting_to_fix(open_chat, adapter, setting):
    assert setting in open_chat(adapter).say("hi").error
    assert not (readiness := adapter.check()).ready
    assert setting in readiness.detail


def test_a_relative_program_is_not_looked_for_in_the_workspace(open_chat):
    chat = open_chat(Acp(Acp.Settings(command=["./agent"])))
    put(chat.workspace / "agent", "#!/bin/sh\ntouch ran\n")
    (chat.workspace / "agent").chmod(0o755)

    assert "not found" in chat.say("hi").error


def test_a_missing_workspace_is_named(chat, tmp_path):
    assert f"{tmp_path}/gone is not a folder" in chat.say("hi", workspace=tmp_path / "gone").error


def test_a_check_gives_up_on_an_agent_that_never_answers(monkeypatch):
    monkeypatch.setattr("turnwire.adapters.process.adapter.CHECK_SECONDS", 0.1)

    assert "did not answer" in Acp(Acp.Settings(command=["sleep", "300"])).check().detail


def test_the_next_turn_reuses_the_process_unless_the_workspace_changed(chat, tmp_path):
    first = chat.say("say(str(os.getpid()))").text
    process = chat.process

    assert chat.say("say(str(os.getpid()))").text == first
    assert chat.say("say(os.getcwd())", workspace=tmp_path).text == str(tmp_path)
    assert not alive(process)


def test_a_warm_process_that_died_is_replaced_and_its_replay_is_not_shown(chat):
    chat.say("say('one')")
    chat.process.kill()
    wait_for(lambda: not chat.warm.process.alive)

    outcome = chat.say("say('two')")

    assert (outcome.text, outcome.error) == ("two", None)


def test_what_a_warm_process_said_between_turns_is_not_part_of_the_next(chat):
    chat.say(
        "say('one'); import threading; threading.Timer(0.2, lambda: (say('late'), os.mkdir('said'))).start()"
    )
    wait_for((chat.workspace / "said").exists)

    assert chat.say("say('two')").text == "two"


@pytest.mark.parametrize("hang", ["time.sleep(300)", "while True: write(b'junk\\n' * 1000)"])
def test_stop_ends_a_deaf_agent_with_all_its_processes_and_no_others(open_chat, hang):
    chat, neighbour = open_chat(fake_agent()), open_chat(fake_agent())
    neighbour.say(f"say('hi'); {RUN_STUBBORN}")
    running = chat.start(f"signal.signal(15, signal.SIG_IGN); say('partial'); {RUN_STUBBORN}\n{hang}")
    own, others = stubborn_processes(chat.workspace), stubborn_processes(neighbour.workspace)

    chat.cancel()
    outcome = running.result()

    assert (outcome.text, outcome.error) == ("partial", None)
    assert not any(map(alive, own))
    assert all(map(alive, [*others, neighbour.process]))
    neighbour.cool()
    assert not any(map(alive, others))


def test_a_turn_cancelled_before_it_began_starts_nothing(chat):
    turn = Turn(text="os.mkdir('ran')", workspace=chat.workspace)
    turn.cancel.request()

    assert list(chat.adapter.run(turn)) == []
    assert not (chat.workspace / "ran").exists()


def test_abandoning_the_events_ends_the_process(chat):
    events = chat.adapter.run(Turn(text="say(str(os.getpid())); time.sleep(300)", workspace=chat.workspace))
    process = psutil.Process(int(next(events).text))

    events.close()

    assert not process.is_running()


def test_an_approval_gives_up_when_the_agent_dies(chat):
    def wait_for_the_user(permission):
        psutil.Process(chat.last.turn.warm.process.pid).kill()
        wait_for(lambda: not chat.last.turn.runtime_alive())
        return False

    assert "signal 9" in chat.say("ask('rm x')", allow=wait_for_the_user).error


def test_no_pipe_outlives_its_process(chat):
    before = psutil.Process().num_fds()

    chat.say("os._exit(1)")
    assert chat.say("say('hi')").events == [Text("hi"), State({"session": "fake-session"})]
    chat.cool()

    assert psutil.Process().num_fds() == before


UNDER_GEVENT = """
from gevent import monkey; monkey.patch_all()
import sys, pathlib
from tests.support.chat_driver import *
from tests.support.server import alive

with Chat(fake_agent(), pathlib.Path(sys.argv[1])) as chat:
    assert chat.say("say('x' * 10_000_000) #" + "x" * 1_000_000).text == "x" * 10_000_000
    assert "status 3" in chat.say("os._exit(3)").error
    flood = "while True: write(b'junk\\\\n' * 1000)"
    running = chat.start(f"subprocess.Popen({STUBBORN!r}, shell=True)\\n{flood}")
    processes = stubborn_processes(chat.workspace)  # needs the turn to let other greenlets run
    chat.cancel()
    assert running.result().error is None
    assert not any(map(alive, processes))
"""


def test_the_same_holds_under_gevent(tmp_path):
    command = [sys.executable, "-W", "error", "-c", UNDER_GEVENT, tmp_path]
    root = Path(__file__).parents[3]

    result = subprocess.run(
        command, cwd=root, env={"PATH": "/usr/bin:/bin"}, capture_output=True, timeout=120
    )

    assert (result.returncode, result.stderr.decode()) == (0, "")
