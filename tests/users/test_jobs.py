"""The Python interface in a process that serves no requests, such as a cron job."""

import json

import pytest

from tests.support.client import wait_for
from tests.support.scripted import script

DESCRIBE = script(["describe"])


def test_a_job_runs_its_own_turn_and_hook_with_no_server_and_leaves_other_turns_alone(host, database_url):
    app = host(database_url=database_url)
    stored = app.json_of("job", "submit", "later")

    answer = app.json_of("job", "ask", script(["sleep", 1.2], ["describe"]))

    assert (answer["outcome"], json.loads(answer["text"])["pid"]) == ("completed", answer["pid"])
    assert [(call["stream_id"], call["pid"]) for call in app.calls("after")] == [
        (answer["stream_id"], answer["pid"])
    ]
    waiting = next(
        s for s in app.json_of("turnwire", "users", "export", "ann")["sessions"] if not s["messages"]
    )
    assert (waiting["id"], waiting["queued_prompts"]) == (
        stored["session_id"],
        [{"text": "later", "status": "waiting"}],
    )


def test_a_job_that_asks_behind_a_stored_prompt_does_not_wait_for_a_server(host):
    app = host()
    app.json_of("job", "submit", "first", "--session-id", "nightly")

    answer = app.json_of("job", "ask", DESCRIBE, "--session-id", "nightly")

    assert json.loads(answer["text"])["history"] == [["user", "first"], ["assistant", "first"]]


@pytest.mark.parametrize("how", ["ours", "gevent", "flask run"])
def test_a_server_that_has_had_only_the_hosts_requests_runs_what_a_job_submitted(host, how):
    server = host(how).launch()

    stored = server.json_of("job", "submit", DESCRIBE)

    [call] = wait_for(lambda: server.calls("after"))
    assert (call["stream_id"], call["user"]) == (stored["stream_id"], "ann")
    assert json.loads(call["text"])["pid"] != stored["pid"]
    assert server.client("ann").stream(stored).finish().text == call["text"]


def test_a_submitted_turn_can_be_approved_by_its_user_and_an_asked_one_is_refused_at_once(host):
    server = host().launch()
    ann, needs_a_yes = server.client("ann"), script(["approve", "call"])

    assert server.json_of("job", "ask", needs_a_yes)["text"] == "refused "

    stream = ann.stream(stored := server.json_of("job", "submit", needs_a_yes))
    stream.until("permission-request")
    assert ann.respond(stored, "call", True).ok
    assert stream.finish().text == "allowed "


def test_the_flask_commands_use_the_apps_own_settings(host):
    app = host(
        audience="customers",
        agent_name="demo",
        ai_provider="demo",
        agents={
            "scripted": {"runtime": "scripted", "enabled": False},
            "demo": {"delay_seconds": 0},
        },
    )
    used = app.json_of("job", "ask", "hello there")["usage"]

    doctor = app.flask("turnwire", "doctor")

    assert (doctor.returncode, "the app's" in doctor.stdout, "local mode" in doctor.stdout) == (
        0,
        True,
        False,
    )
    assert app.json_of("turnwire", "users", "usage", "ann")["tokens"] == used["input"] + used["output"]
    assert app.json_of("turnwire", "users", "usage", "ann", "--since", "2999-01-01")["tokens"] == 0
    assert "expected a date" in app.flask("turnwire", "users", "usage", "ann", "--since", "May").stderr
    assert "does not apply" in app.flask("turnwire", "keys", "list", "--config", "x.toml").stderr
    assert app.flask("turnwire", "users", "erase", "ann").stdout.endswith(f" 1 session in {app.database}\n")
