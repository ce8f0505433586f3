import math

import pytest

from tests.support.client import wait_for
from tests.support.mock_model import Call, Pause, Tokens
from tests.support.scripted import script

ENDLESS = script("begun", ["sleep", 60])


def forget(server, ids):
    assert server.post("/api/chat/abort", {"stream_id": ids["stream_id"]}).json() == {"ok": True}


def active(server, ids):
    return [turn for turn in server.get("/api/chat/active").json() if turn["stream_id"] == ids["stream_id"]]


@pytest.mark.parametrize("route", ["abort", "respond"])
@pytest.mark.parametrize("body", [b"", b"{}", b"[]", b"5", b'{"stream_id": 5}', b'{"stream_id": "none"}'])
def test_any_json_is_ok(server, route, body):
    response = server.post(f"/api/chat/{route}", data=body)
    assert (response.status_code, response.json()) == (200, {"ok": True})


def test_abort_by_itself_lets_the_turn_finish(server, tmp_path):
    stream = server.start(script("a", ["wait_for", str(tmp_path / "gate")], "b"))
    stream.until("text-delta")
    forget(server, stream.ids)
    (tmp_path / "gate").touch()
    assert (stream.finish().text, stream.last.data["finish_reason"]) == ("ab", "stop")


def test_cancel_ends_the_turn_and_keeps_its_text(server):
    stream = server.start(ENDLESS)
    stream.until("text-delta")
    assert active(server, stream.ids) == [stream.ids | {"needs_input": False}]
    server.cancel(stream.ids)
    assert stream.finish().last.data["finish_reason"] == "cancelled"
    assert server.history(stream.session_id)[-1] == ("assistant", "begun")
    assert server.messages(stream.session_id)[-1]["data"]["finish"] == "cancelled"
    assert active(server, stream.ids) == []


def test_cancel_ends_a_turn_whose_runtime_does_not_listen(server):
    stream = server.start(script("begun", ["hang", 20], "late"))
    stream.until("text-delta")
    server.cancel(stream.ids)
    assert (stream.finish().text, stream.last.data["finish_reason"]) == ("begun", "cancelled")


def test_cancelling_a_waiting_turn_leaves_the_running_one(server):
    with server.start(ENDLESS) as running:
        waiting = server.start("never", session_id=running.session_id)
        server.cancel(waiting.ids)
        assert waiting.finish().events == ["done"]
        assert active(server, running.ids)
        server.cancel(running.ids)


def test_the_setting_makes_every_abort_a_cancel(serve):
    server = serve(abort_cancels=True)
    stream = server.start(ENDLESS)
    forget(server, stream.ids)
    assert stream.finish().last.data["finish_reason"] == "cancelled"


@pytest.mark.parametrize("cancel", [False, True])
def test_aborting_a_stream_that_was_never_opened_cancels_and_drops_it(server, cancel):
    ids = server.prompt(ENDLESS)
    server.post("/api/chat/abort", ids | {"cancel": cancel})
    assert server.stream(ids).finish().last.data == {"error_message": "Stream not found"}
    wait_for(lambda: not active(server, ids))


def test_a_new_prompt_replaces_a_forgotten_turn(server):
    stream = server.start(ENDLESS)
    forget(server, stream.ids)
    assert server.turn("next", session_id=stream.session_id).text == "next"
    assert stream.finish().last.data["finish_reason"] == "cancelled"


def test_a_forgotten_turn_that_was_reopened_is_not_replaced(server):
    with server.start(ENDLESS) as stream:
        forget(server, stream.ids)
    with server.stream(stream.ids, 0):
        body = {"text": "next", "session_id": stream.session_id, "on_busy": "reject"}
        assert server.post("/api/chat/prompt", body).status_code == 409
    server.cancel(stream.ids)


@pytest.mark.parametrize(("response", "text"), [(True, "allowed "), (False, "refused ")])
def test_an_approval_takes_one_decision(server, response, text):
    stream = server.start(script(["approve", "a"], ["sleep", 60]))
    assert stream.until("permission-request").data == {
        "call_id": "a",
        "tool": "shell",
        "permission": "command",
        "patterns": ["make"],
        "arguments": {"command": "make"},
    }
    assert active(server, stream.ids)[0]["needs_input"]
    assert server.respond(stream.ids, "a", response).json() == {"ok": True}
    assert server.respond(stream.ids, "a", not response).status_code == 409
    assert stream.until("permission-resolved").data == {
        "call_id": "a",
        "approved": response,
        **({} if response else {"cause": "refused"}),
    }
    assert stream.until("text-delta").data == {"text": text}
    assert not active(server, stream.ids)[0]["needs_input"]
    server.cancel(stream.ids)
    stream.finish()


def test_always_covers_that_tool_for_that_turn(server):
    stream = server.start(script(["approve", "a"], ["approve", "b"], ["approve", "c", "other"]))
    for call_id, response in [("a", "always"), ("c", False)]:
        assert stream.until("permission-request").data["call_id"] == call_id
        server.respond(stream.ids, call_id, response)
    assert stream.finish().text == "allowed allowed refused "
    with server.start(script(["approve", "d"]), session_id=stream.session_id) as later:
        assert later.until("permission-request").data["call_id"] == "d"
        server.cancel(later.ids)


def test_a_wrong_answer_decides_nothing(server):
    stream = server.start(script(["approve", "a"]))
    stream.until("permission-request")
    assert server.respond(stream.ids, "b", True).status_code == 404
    assert server.respond({"stream_id": "none"}, "a", True).status_code == 404
    assert {server.respond(stream.ids, "a", wrong).status_code for wrong in ("no", "false", 1, {})} == {400}
    assert server.respond(stream.ids, "a", False).ok
    assert stream.finish().text == "refused "


def test_a_question_is_answered_with_text(server):
    stream = server.start(script(["ask", "q"]))
    assert stream.until("question").data["questions"] == [{"question": "Which?"}]
    server.respond(stream.ids, "q", "the left one")
    assert stream.finish().data("question-resolved") == [{"call_id": "q", "answer": "the left one"}]
    assert stream.text == "the left one"


@pytest.mark.parametrize("cursor", [0, None])
def test_a_client_that_comes_later_sees_what_waits_for_it(server, cursor):
    with server.start(script(["approve", "a"])) as first:
        first.until("permission-request")
    later = server.stream(first.ids, cursor)
    assert later.until("permission-request").data["call_id"] == "a"
    server.respond(first.ids, "a", True)
    assert later.finish().last.event == "done"


def test_an_unanswered_approval_is_a_refusal_and_so_are_the_turns_later_ones(serve):
    server = serve(approval_seconds=0.3)
    turn = server.turn(script(["approve", "a"], ["approve", "b"]))
    assert turn.text == "refused refused "
    assert server.respond(turn.ids, "a", True).status_code == 409


@pytest.mark.parametrize(
    ("steps", "tokens"),
    [
        (["x" * 400], {"output": 100, "estimated": True}),
        ([["event", "Usage", 7], "x" * 400], {"input": 7, "output": 100, "estimated": True}),
        (["x" * 400, ["event", "Usage", 7, 5], "x" * 40], {"input": 7, "output": 15, "estimated": True}),
        (["x" * 400, ["event", "Usage", 7, 5]], {"input": 7, "output": 5, "estimated": None}),
    ],
)
def test_a_stopped_turn_has_the_usage_that_is_known_and_a_marked_estimate_of_the_rest(server, steps, tokens):
    text = script(*steps, ["event", "Handoff", "ready"], ["sleep", 600])
    stream = server.start(text)
    stream.until("handoff")
    server.cancel(stream.ids)

    usage, stored = (
        stream.finish().last.data["usage"],
        server.messages(stream.session_id)[1]["data"]["tokens"],
    )

    expected = {"input": math.ceil(len(text) / 4)} | tokens
    assert {name: stored.get(name) for name in expected} == expected
    assert (usage["input_tokens"], usage["output_tokens"], usage.get("estimated")) == tuple(expected.values())


def test_claude_codes_text_after_a_counted_request_is_estimated_when_it_is_stopped(user, model):
    model.reply(Call("Glob", {"pattern": "*.md"}), Tokens(input=30, output=40))
    model.reply("x" * 4000, Pause(), Tokens(input=100, output=9999))
    stream = user.start("Hi", agent_name="claude")
    stream.until("text-delta")
    user.cancel(stream.ids)

    usage = stream.finish().last.data["usage"]

    assert (usage["input_tokens"], usage["estimated"]) == (130, True)
    assert 1040 <= usage["output_tokens"] < 1060


def test_a_call_with_a_very_long_id_can_be_approved(server):
    stream = server.start(script(["approve", "c" * 5000]))
    server.respond(stream.ids, stream.until("permission-request").data["call_id"], True)
    assert stream.finish().text == "allowed "
