import os
import signal
import subprocess

import pytest

from tests.cli.screen import on_a_terminal
from tests.support.client import wait_for
from tests.support.files import png
from tests.support.scripted import Gate, counted, script
from tests.support.server import BIN, GUNICORN, Server

PATIENT_HOST = """
from turnwire import create_app
from turnwire.adapters import Adapter, Text
from turnwire.adapters.events import Retrying

class Patient(Adapter):
    def run(self, turn):
        yield from (Retrying(45.0), Text("at last"))

app = create_app(agents={"patient": Patient()})
"""
ASKING_HOST = """
from turnwire import create_app
from turnwire.adapters import Adapter, Permission, ToolCall, ToolResult

class Asking(Adapter):
    def run(self, turn):
        arguments = {"command": "make a\u200b\u3164b", "order": 2400000000000000123}
        yield ToolCall("a", "shell", arguments)
        turn.approve(Permission("a", "shell", "command", [arguments["command"]], arguments))
        yield ToolResult("a", "shell", "No", failed=True)

app = create_app(agents={"asking": Asking()})
"""


def chat(server, *arguments, text=""):
    return server.cli("chat", *arguments, input=text)


def latest_session(server):
    return server.get("/api/sessions?limit=1").json()[0]["id"]


def test_in_a_pipe_stdout_is_the_answer_alone(server):
    done = chat(server, "--agent", "demo", "a", "tool")
    assert done.stdout == "Two things are left: **water the tomatoes** and **fix the gate**.\n"
    assert (done.stderr, done.returncode) == ("[Read] notes.md\n", 0)


def test_the_message_can_come_on_stdin(server):
    assert chat(server, text="\ufeffgrüße\nzwei").stdout == "grüße\nzwei\n"


def test_stdin_follows_the_message(server):
    assert chat(server, "sum up", text="the data\n").stdout == "sum up\n\nthe data\n"


def test_attached_files_go_with_the_message_or_alone(server, tmp_path):
    (photo := tmp_path / "my photo.png").write_bytes(png())
    (notes := tmp_path / "größe.txt").write_text("five\r\n", "utf-16")
    for words in (["look"], []):
        done = chat(server, "--agent", "demo", "--attach", photo, "--attach", notes, *words)
        assert "`my photo.png` (image/png," in done.stdout, done.stderr
        assert "`größe.txt` (text/plain, 5 bytes)" in done.stdout


def test_a_file_that_cannot_be_attached_is_named_and_no_turn_runs(server, tmp_path):
    (tmp_path / "empty.txt").touch()
    for name, reason in [("empty.txt", "is empty"), ("absent.txt", "does not exist"), ("", "is a directory")]:
        done = chat(server, "--attach", tmp_path / name, "look")
        assert (done.returncode > 0, done.stdout) == (True, "")
        assert str(tmp_path / name) in done.stderr and reason in done.stderr


def test_a_stdin_that_stays_open_and_silent_is_not_waited_for(server):
    reading, writing = os.pipe()
    with os.fdopen(reading) as stdin, os.fdopen(writing, "w"):
        command = [BIN / "turnwire", "chat", "hi"]
        done = subprocess.run(
            command, env=server.env, stdin=stdin, capture_output=True, text=True, timeout=90
        )
    assert done.stdout == "hi\n"
    assert "without stdin" in done.stderr


def test_a_failed_turn_exits_with_1(server):
    done = chat(server, script("partly", ["fail", "no luck"]))
    assert (done.stdout, done.stderr, done.returncode) == ("partly\n", "Error: no luck\n", 1)


def test_a_session_is_continued(server):
    session_id = server.turn("one").session_id
    chat(server, "--session", session_id, "two")
    assert [text for _, text in server.history(session_id)] == ["one", "one", "two", "two"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--session", "typo"], "Session not found"),
        (["--agent", "nobody"], "Unknown agent 'nobody'"),
        (["--url", "http://"], "--url"),
        (["--key", "schlüssel\u2026"], "--key"),
    ],
)
def test_a_mistake_is_one_plain_line(server, arguments, message):
    done = chat(server, *arguments, "hi")
    assert done.returncode != 0
    assert message in done.stderr.splitlines()[-1]
    assert "Traceback" not in done.stderr


def test_a_keyed_server_and_then_none(serve):
    server = serve()
    key = server.user("ada").key
    assert "TURNWIRE_KEY" in chat(server, "hi").stderr
    assert chat(server, "--key", key, "hi").stdout == "hi\n"
    server.stop()
    assert "turnwire serve" in chat(server, "hi").stderr


def without_a_default_agent(folder, **settings):
    server = Server(folder, **settings)
    del server.settings["agent_name"]
    server.configure()
    return server


def test_on_a_fresh_install_a_ready_agent_answers_and_is_named(tmp_path):
    with without_a_default_agent(tmp_path) as server:
        done = chat(server, "Hello")
        assert (done.stdout, done.returncode) == ("Hello\n", 0)
        assert "Talking to scripted" in done.stderr
        assert chat(server, "--url", server.url, "Hello").stdout == "Hello\n"
        assert chat(server, "--session", latest_session(server), "again").stderr == ""
        assert server.turn("an API client").last.event == "agent-error"


def test_with_no_real_agent_ready_the_demo_answers_and_each_fix_is_given(tmp_path):
    agents = {"scripted": {"runtime": "scripted", "enabled": False}, "demo": {"delay_seconds": 0}}
    with without_a_default_agent(tmp_path, agents=agents) as server:
        done = chat(server, "Hello")
    assert done.stdout.startswith("Hello! I am the **demo** agent.")
    assert done.returncode == 0
    for words in ("OPENCLAW_API_URL", "CLAUDE_CLI_PATH", "CODEX_CLI_PATH", "Talking to demo"):
        assert words in done.stderr


def test_a_default_agent_that_is_ready_is_kept(tmp_path):
    with without_a_default_agent(tmp_path, agents={"openclaw": {"runtime": "scripted"}}) as server:
        assert chat(server, "Hello").stderr == ""
        assert server.get("/api/sessions").json()[0]["agent"] == "openclaw"


@pytest.mark.parametrize(("default", "by_url"), [("openclaw", False), ("codex", True)])
def test_a_default_agent_that_was_chosen_is_kept_though_it_is_not_ready(serve, default, by_url):
    server = serve(agent_name=default)
    done = chat(server, *["--url", server.url] * by_url, "Hello")
    assert (done.stdout, done.returncode) == ("", 1)


def test_a_wait_for_the_models_server_is_shown(serve, tmp_path):
    (tmp_path / "host.py").write_text(PATIENT_HOST)
    done = chat(serve(command=[*GUNICORN[:-1], "host:app"]), "--agent", "patient", "Hello")
    assert (done.stdout, done.stderr) == ("at last\n", "[retrying in 45 s]\n")


def test_with_no_terminal_an_approval_is_refused(server):
    done = chat(server, script(["approve", "a"]))
    assert (done.stdout, done.returncode) == ("refused \n", 0)
    assert "no terminal" in done.stderr


def test_an_agent_cannot_send_escape_codes(server):
    hostile = "\x1b]0;title\x07\x9b2J\x08\u202e"
    steps = [
        hostile,
        ["event", "ToolCall", "a", hostile, {}, hostile],
        ["approve", "a", "sh", "command", hostile],
    ]
    with on_a_terminal(server, script(*steps, ["fail", hostile])) as screen:
        screen.expect("Allow?")
        screen.type("n\n")
        screen.expect("To go on")
    assert screen.shown.count(rb"\x1b]0;title\x07\x9b2J\x08\u202e") == 5
    assert not any(code.encode() in screen.shown for code in ("\x1b]", "\x07", "\x9b", "\x08", "\u202e"))


def test_a_conversation_with_an_approval_a_question_and_ctrl_c(server):
    with on_a_terminal(server, "--agent", "demo", "--mode", "approval") as screen:
        screen.expect("> ")
        screen.type("approval\n")
        screen.expect("asks for approval")
        screen.expect("rm -r build/ && make test")
        screen.type("y\n")
        screen.expect("all 12 tests pass.")
        screen.type("question\n")
        screen.expect("2. PostgreSQL")
        screen.type("2\n")
        screen.expect("You chose: PostgreSQL")
        screen.type("approval\n")
        screen.expect("Allow?")
        screen.process.send_signal(signal.SIGINT)
        screen.expect("Stopped.")
        screen.expect("> ")
        screen.type("\x04")
        session_id = latest_session(server)
        screen.expect(f"turnwire chat --session {session_id} --mode approval")
        assert screen.exit_status() == 0
    answers = server.messages(session_id)[1::2]
    assert [answer["data"]["finish"] for answer in answers] == ["stop", "stop", "cancelled"]


def test_ctrl_c_cancels_the_turn_and_exits_with_130(server):
    with on_a_terminal(server, script("begun", ["sleep", 60])) as screen:
        screen.expect("begun")
        screen.process.send_signal(signal.SIGINT)
        assert screen.exit_status() == 130
    assert server.messages(latest_session(server))[-1]["data"]["finish"] == "cancelled"


def test_a_dropped_connection_loses_and_repeats_nothing(serve, tmp_path):
    owner, watched = serve(), serve(max_running_turns=1)
    watched.prompt(script(["sleep", 600]))
    first, outage = Gate(tmp_path / "first"), Gate(tmp_path / "outage")
    session_id = owner.prompt(script(first.step))["session_id"]
    steps = script(["count", 50, 0.01], outage.step, ["count", 150, 0.01])
    # The next prompt has to wait, and `watched` is full, so `owner` runs the turn that `watched` shows.
    with on_a_terminal(watched, "--session", session_id, steps) as screen:
        wait_for(lambda: len(owner.history(session_id)) == 2)
        first.open()
        screen.expect("10 ")
        watched.kill()
        screen.expect("Reconnecting...")
        outage.open()
        watched.launch()
        screen.expect("To go on")
        assert screen.exit_status() == 0
    assert screen.lines[0] == counted(50) + counted(150)


def test_an_approval_shows_every_argument_and_no_character_of_it_is_invisible(serve, tmp_path):
    (tmp_path / "host.py").write_text(ASKING_HOST)
    done = chat(serve(command=[*GUNICORN[:-1], "host:app"]), "--agent", "asking", "Hello")
    assert r"make a\u200b\u3164b" in done.stderr
    assert '"order": 2400000000000000123' in done.stderr
    assert "[shell refused]" in done.stderr


def test_a_key_that_was_pressed_before_an_approval_was_shown_does_not_answer_it(server):
    with on_a_terminal(server, script(["approve", "a"], ["approve", "b"])) as screen:
        screen.expect("Allow?")
        screen.type("y\ny\n")
        screen.expect("Allow?")
        screen.type("n\n")
        screen.expect("To go on")
    assert server.history(latest_session(server))[-1][1] == "allowed refused "


def test_a_call_that_failed_and_one_that_lapsed_are_told_apart(serve):
    server = serve(approval_seconds=0.2)
    failure = [
        ["event", "ToolCall", "a", "shell", {}],
        ["event", "ToolResult", "a", "shell", "No file", True],
    ]
    with on_a_terminal(server, script(*failure, ["call", "b"])) as screen:
        screen.expect("[shell failed]")
        screen.expect("Allow?")
        wait_for(lambda: not server.get("/api/chat/active").json())
        screen.type("y\n")
        screen.expect("[shell lapsed]")
