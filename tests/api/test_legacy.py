import json
import uuid
from datetime import datetime
from urllib.parse import quote

import pytest

from tests.support.scripted import script


@pytest.fixture
def name():
    return f"a/../b c%{uuid.uuid4().hex}é"


def ask(server, name, question, **fields):
    return server.post("/ask_question", {"project_name": name, "question": question, **fields})


def ask_streaming(server, name, question):
    return server.post("/ask_question_streaming", {"project_name": name, "question": question})


def test_a_question_is_answered_whole(server, name):
    reply = ask(server, name, script("Hel", "lo"), user_id="u1").json()
    assert abs(datetime.fromisoformat(reply.pop("timestamp")) - datetime.now()).total_seconds() < 600
    assert server.history(reply.pop("session_id"))[-1] == ("assistant", "Hello")
    assert reply == {
        "id": None,
        "message": "Hello",
        "project_id": name,
        "user_id": "u1",
        "is_new_session": True,
    }
    again = ask(server, name, "hi").json()
    assert (again["user_id"], again["is_new_session"]) == ("default_user", False)


def test_a_streamed_answer_has_no_event_names_ids_or_heartbeats(shop, user):
    silence = 3 * shop.server.settings["heartbeat_seconds"]
    response = ask_streaming(user, "p", script("Hel", ["sleep", silence], "lo"))
    assert response.headers["Content-Type"].startswith("text/event-stream")
    assert response.text == (
        'data: {"type":"token","token":"Hel"}\n\n'
        'data: {"type":"token","token":"lo"}\n\n'
        'data: {"done":true}\n\n'
    )


def test_both_routes_share_a_session_that_survives_a_restart_and_is_not_indexed(serve, name):
    server = serve()
    ask_streaming(server, name, "one")
    server.restart()
    given = json.loads(ask(server, name, script(["describe"]), agent_type="Debug_Tool").json()["message"])
    assert (given["history"], given["skill"]) == ([["user", "one"], ["assistant", "one"]], "debug-tool")
    server.stop()
    assert not list(server.projects.rglob("sessionslist.json"))


def test_a_failed_turn(server, name):
    whole = ask(server, name, script(["fail", "no luck"]))
    assert whole.status_code == 500
    assert whole.json() == {"detail": {"error": "Failed to process question: no luck"}}
    streamed = ask_streaming(server, name, script(["fail", "no luck"]))
    assert streamed.text == 'data: {"type":"error","error":"no luck"}\n\ndata: {"done":true}\n\n'


def test_an_approval_is_refused_at_once(server, name):
    assert ask(server, name, script(["approve", "a"])).json()["message"] == "refused "


def test_withdrawn_text_is_not_said_twice(server, name):
    steps = script("one tw", ["event", "Retraction", 6], "one two")
    assert ask(server, name, steps).json()["message"] == "one two"
    stream = server.sse("POST", "/ask_question_streaming", {"project_name": name, "question": steps})
    assert "".join(data.get("token", "") for data in stream.finish().data(None)) == "one two"


def test_a_stream_that_a_shutdown_cuts_off_says_so_and_is_not_done(serve):
    server, path = serve(drain_seconds=0.5), "/ask_question_streaming"
    running = server.sse("POST", path, {"project_name": "p", "question": script("begun", ["sleep", 300])})
    waiting = server.sse("POST", path, {"project_name": "p", "question": "next"})
    next(running)

    server.stop()

    restarting = "The server is restarting. The prompt is stored, and its answer will be in the history"
    assert waiting.finish().data(None) == [{"error": restarting}]
    assert [list(data) for data in running.finish().data(None)] == [
        ["type", "token"],
        ["type", "error"],
        ["done"],
    ]


@pytest.mark.parametrize("path", ["/ask_question", "/ask_question_streaming"])
@pytest.mark.parametrize(
    ("body", "place"),
    [
        (b'{"question": "hi"}', ["body", "project_name"]),
        (b'{"project_name": "p", "question": 5}', ["body", "question"]),
        (b'{"project_name": "p", "question": " "}', ["body", "question"]),
        (b'{"project_name": "p", "question": "hi", "agent_type": "a b"}', ["body", "agent_type"]),
        (b"{", ["body"]),
    ],
)
def test_bad_input_is_a_422_with_its_place(server, path, body, place):
    response = server.post(path, data=body)
    [fault] = response.json()["detail"]
    assert (response.status_code, fault["loc"], list(fault)) == (422, place, ["type", "loc", "msg"])


def test_sessions_are_listed_and_cleared_by_name(server, name):
    session_id = ask(server, name, "hi").json()["session_id"]
    listed = server.get("/sessions").json()
    assert (listed["sessions"][name], listed["count"]) == (session_id, len(listed["sessions"]))
    path = f"/sessions/{quote(name, safe='')}"
    assert [server.request("DELETE", path).json()["success"] for _ in range(2)] == [True, False]
    assert ask(server, name, "hi").json()["is_new_session"]
