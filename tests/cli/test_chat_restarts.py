"""`turnwire chat` with a turn that outlives the server."""

import signal
import subprocess

from tests.cli.screen import on_a_terminal
from tests.support.client import wait_for
from tests.support.continuing import parked
from tests.support.mock_model import Call, Pause
from tests.support.server import BIN

NOTE = "[continued after a server restart]"


def test_a_word_that_spans_a_crash_stays_whole_and_the_note_follows_it(continuing, model):
    model.reply("There are twel", Pause())
    model.reply("ve hundred.")
    with on_a_terminal(continuing, "Count") as screen:
        screen.expect("twel")
        continuing.kill()
        screen.expect("Reconnecting...")
        continuing.launch()
        screen.expect("To go on")
        assert screen.exit_status() == 0
    assert screen.lines[:-1] == ["There are twelve hundred.", NOTE]


def test_a_pipe_gets_only_the_answer_across_a_deploy(continuing, model):
    model.reply("There are twel", Pause())
    model.reply("ve hundred.")
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    with subprocess.Popen([BIN / "turnwire", "chat"], env=continuing.env, text=True, **pipes) as process:
        try:
            process.stdin.write("Count")
            process.stdin.close()
            assert process.stdout.read(14) == "There are twel"
            continuing.restart()
            assert (process.wait(60), process.stdout.read()) == (0, "ve hundred.\n")
            assert process.stderr.read().splitlines() == ["Reconnecting...", NOTE]
        finally:
            process.kill()


def test_a_yes_given_while_the_server_is_down_is_sent_when_it_is_back(continuing, model):
    model.reply(Call("shell", {"command": "expr 1200 + 34"}))
    model.reply("Done.")
    with on_a_terminal(continuing, "--mode", "approval", "Count") as screen:
        screen.expect("Allow?")
        wait_for(lambda: parked(continuing))
        continuing.stop()
        screen.type("y\n")
        screen.expect("Reconnecting to send your answer")
        continuing.launch()
        screen.expect("Done.")
        assert screen.exit_status() == 0
    assert "1234" in model.requests[-1].text
    assert NOTE not in screen.lines


def test_ctrl_c_while_the_server_is_down_stops_the_turn_later_or_says_that_it_did_not(continuing, model):
    model.always("Begun", Pause())

    def interrupt_during_an_outage(screen):
        screen.expect("Begun")
        continuing.kill()
        screen.expect("Reconnecting...")
        screen.process.send_signal(signal.SIGINT)
        screen.expect("Ctrl-C gives up")

    with on_a_terminal(continuing, "Count") as screen:
        interrupt_during_an_outage(screen)
        continuing.launch()
        screen.expect("Stopped.")
        assert screen.exit_status() == 130
    assert continuing.get("/api/chat/active").json() == []

    with on_a_terminal(continuing, "Count") as screen:
        interrupt_during_an_outage(screen)
        screen.process.send_signal(signal.SIGINT)
        screen.expect("The turn was not stopped")
        assert screen.exit_status() == 130
