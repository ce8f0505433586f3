"""What a turn keeps when it pauses, and when it must not go on."""

import json
import signal
import time

import pytest

from tests.support.client import wait_for
from tests.support.continuing import follow, parked
from tests.support.scripted import script
from tests.support.server import Server, alive

CONTINUING = {"runtime": "scripted", "on_interrupt": "continue"}
SETTINGS = {"agents": {"scripted": CONTINUING}, "park_seconds": 0.1}


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("pauses"), **SETTINGS, max_tool_calls=3) as server:
        yield server


def converse(server, responses, *steps):
    """Give each response only once the turn has parked."""
    stream = follow(server, server.prompt(script(*steps)))
    for response in responses:
        request = next(frame for frame in stream if frame.event in ("permission-request", "question"))
        wait_for(lambda: parked(server))
        assert server.respond(stream.ids, request.data["call_id"], response).status_code == 200
    return stream.finish()


def park(server, *steps):
    stream = follow(server, server.prompt(script(*steps)))
    stream.until("permission-request")
    wait_for(lambda: parked(server))
    return stream


def test_a_plug_in_that_asks_again_gets_the_response_that_was_given_meanwhile(server):
    stream = converse(server, [True, False, "Blue"], ["approve", "a"], ["approve", "b"], ["ask", "c"])

    assert stream.text == "allowed refused Blue"
    assert stream.data("resumed") == [{"reason": "wait"}] * 3


def test_always_lasts_through_later_pauses(server):
    stream = converse(server, ["always", "Blue"], ["call", "a"], ["ask", "q"], ["call", "b", "make test"])

    assert len(stream.data("permission-request")) == 1
    assert [result["call_id"] for result in stream.data("tool-result")] == ["a", "q", "b"]


def test_usage_adds_up_and_is_counted_once(server):
    def used():
        return server.get("/api/chat/usage").json()["day"]["tokens"]

    before = used()
    usage = [["event", "Usage", tokens, tokens // 10] for tokens in (100, 2000)]

    stream = converse(server, [True], usage[0], ["approve", "a"], usage[1])

    done = stream.last.data["usage"]
    assert (done["input_tokens"], done["output_tokens"], "estimated" in done) == (2100, 210, False)
    assert used() - before == 2310


def test_the_limit_on_tool_calls_counts_all_of_a_turn(server):
    stream = converse(server, [True] * 3, *(["call", name] for name in "abcd"))

    assert "max_tool_calls" in stream.last.data["error_message"]
    assert len(stream.data("tool-result")) == 3


def test_a_call_that_outlasts_the_drain_is_cut_off_and_the_turn_goes_on(serve):
    server = serve(**SETTINGS, drain_seconds=0.5, max_resumes=0)
    stream = follow(
        server, server.prompt(script(["call", "a", "make", 60], "after"), execution_mode="autonomous")
    )
    stream.until("tool-call")

    server.restart()

    assert stream.finish().events[-4:] == ["tool-error", "resumed", "text-delta", "done"]
    assert "may have run" in stream.data("tool-error")[0]["output"]


def test_an_approval_that_lapsed_while_no_server_ran_cannot_be_given(serve):
    server = serve(**SETTINGS, approval_seconds=1.5)
    stream = park(server, ["call", "a"])
    server.kill()
    time.sleep(1.5)
    server.launch()

    assert server.respond(stream.ids, "a", True).status_code == 409
    assert (stream.finish().data("tool-result"), stream.last.event) == ([], "done")


@pytest.mark.parametrize(
    ("agent", "projects", "error"),
    [
        ({"on_interrupt": "end"}, "xo-projects", "The server stopped"),
        ({}, "elsewhere", "The server stopped"),
        ({"enabled": False}, "xo-projects", "no longer configured"),
    ],
)
def test_a_parked_turn_runs_nothing_if_its_agent_or_folder_has_changed(serve, agent, projects, error):
    server = serve(**SETTINGS)
    stream = park(server, "before", ["call", "a"])
    server.configure(agents={"scripted": CONTINUING | agent}, xo_projects_root=server.home / projects)
    server.restart()

    server.respond(stream.ids, "a", True)

    assert error in stream.finish().last.data["error_message"]
    assert stream.data("tool-result") == []
    assert server.history(stream.ids["session_id"])[-1] == ("assistant", "before")


def test_a_turn_whose_client_cannot_come_back_does_not_continue(serve):
    server = serve(**SETTINGS)
    messages = [{"role": "user", "content": script("before", ["sleep", 300])}]
    body = {"model": "scripted", "messages": messages, "stream": True}
    with server.sse("POST", "/v1/chat/completions", body) as stream:
        next(stream)
        server.kill()

    server.launch()

    wait_for(lambda: "outcome=interrupted" in server.log)


def test_an_export_has_what_a_parked_turn_has_said(server):
    stream = park(server, "So far", ["call", "a"])

    sessions = json.loads(server.cli("users", "export", "local").stdout)["sessions"]

    [session] = (each for each in sessions if each["id"] == stream.ids["session_id"])
    assert [part["type"] for part in session["answer_so_far"]] == ["text", "tool_call"]
    server.cancel(stream.ids)


def test_a_turn_that_has_let_an_approval_lapse_asks_no_more_after_a_pause(serve, gate):
    server = serve(**SETTINGS, approval_seconds=0.5)
    stream = follow(server, server.prompt(script(["call", "a"], "then", gate.step, ["call", "b"])))
    stream.until("text-delta")

    server.kill()
    server.launch()
    gate.open()

    assert [request["call_id"] for request in stream.finish().data("permission-request")] == ["a"]


def test_a_prompt_that_is_queued_behind_a_parked_turn_holds_up_no_reload(serve):
    server = serve(**SETTINGS, drain_seconds=60)
    session_id, [old] = park(server, ["call", "a"]).ids["session_id"], server.workers
    body = {"model": "scripted", "messages": [{"role": "user", "content": "Next"}], "stream": True}

    with server.sse("POST", "/v1/chat/completions", body, headers={"X-Session-Id": session_id}):
        server.process.send_signal(signal.SIGHUP)
        wait_for(lambda: not alive(old), 30)


def test_a_request_that_a_deploy_cuts_off_is_estimated(serve, gate):
    server = serve(**SETTINGS)
    stream = follow(server, server.prompt(script(gate.step, ["event", "Usage", 100, 10])))

    server.restart()
    gate.open()

    usage = stream.finish().last.data["usage"]
    assert (usage["input_tokens"] > 100, usage["output_tokens"], usage["estimated"]) == (True, 10, True)
