import itertools
import json
import random

import pytest

from tests.support.client import Frame, wait_for
from tests.support.scripted import counted, script

NOT_FOUND = [Frame("error", {"error_message": "Stream not found"})]


def test_a_turn_is_framed_as_published(server):
    ids = server.prompt(script("Sure", ", I can"))
    response = server.get(f"/api/chat/stream/{ids['stream_id']}", headers={"Connection": "keep-alive"})
    session = f'"session_id":"{ids["session_id"]}"'
    assert response.text.startswith(
        f"id: 1\nevent: session-created\ndata: {{{session}}}\n\n"
        'id: 2\nevent: text-delta\ndata: {"text":"Sure"}\n\n'
        'id: 3\nevent: text-delta\ndata: {"text":", I can"}\n\n'
        f'id: 4\nevent: done\ndata: {{"finish_reason":"stop",{session},"usage":{{'
    )
    assert response.text.endswith("}}\n\n")
    assert response.headers["Content-Type"].startswith("text/event-stream")
    assert response.headers["Cache-Control"] == "no-cache"
    assert response.headers["Connection"] == "keep-alive"
    assert response.headers["X-Accel-Buffering"] == "no"


def test_only_the_turn_that_made_the_session_announces_it(server):
    assert server.turn("two", session_id=server.turn("one").session_id).events == ["text-delta", "done"]


def test_a_stream_can_be_opened_by_post(server):
    assert server.sse("POST", f"/api/chat/stream/{server.prompt('hi')['stream_id']}").finish().text == "hi"


def test_a_head_request_does_not_use_up_the_first_open(server):
    ids = server.prompt("hi")
    assert server.request("HEAD", f"/api/chat/stream/{ids['stream_id']}").status_code == 200
    assert server.stream(ids).finish().text == "hi"


def test_text_cannot_break_out_of_its_frame(server):
    text = 'a\n\nevent: done\r\ndata: {}\r\u2028\x85\x00"\\'
    ids = server.prompt(script(text))
    lines = server.get(f"/api/chat/stream/{ids['stream_id']}").content.decode().splitlines()
    assert [line.partition(":")[0] for line in lines] == ["id", "event", "data", ""] * 3
    assert json.loads(lines[6].removeprefix("data: ")) == {"text": text}


def test_every_kind_of_event_has_its_frame(server):
    turn = server.turn(
        script(
            ["event", "Reasoning", "hm"],
            ["event", "ToolCall", "a", "Read", {"path": "x"}, "x"],
            ["event", "ToolResult", "a", "Read", "seen"],
            ["event", "ToolCall", "b", "Write", {}],
            ["event", "ToolResult", "b", "Write", "no room", True],
            ["event", "File", "notes/a.md"],
            ["event", "Handoff", "billing"],
            "kept, withdrawn",
            ["event", "Retraction", len("withdrawn")],
            ["event", "Usage", 1, 2, 3, 4, 5, 0.5],
            ["event", "LengthLimit"],
        )
    )
    usage = {"input_tokens": 1, "output_tokens": 2, "reasoning_tokens": 3, "cost": 0.5}
    usage |= {"cache_read_input_tokens": 4, "cache_creation_input_tokens": 5}
    assert [(frame.event, frame.data) for frame in turn.frames[1:]] == [
        ("reasoning-delta", {"text": "hm"}),
        ("tool-call", {"call_id": "a", "tool": "Read", "arguments": {"path": "x"}, "title": "x"}),
        ("tool-result", {"call_id": "a", "tool": "Read", "output": "seen"}),
        ("tool-call", {"call_id": "b", "tool": "Write", "arguments": {}, "title": ""}),
        ("tool-error", {"call_id": "b", "tool": "Write", "output": "no room", "cause": "failed"}),
        ("file", {"path": "notes/a.md"}),
        ("handoff", {"to": "billing"}),
        ("text-delta", {"text": "kept, withdrawn"}),
        ("text-reset", {"text": "kept, "}),
        ("done", {"finish_reason": "length", "session_id": turn.session_id, "usage": usage}),
    ]
    assert server.history(turn.session_id)[-1] == ("assistant", "kept, ")


@pytest.mark.parametrize(("step", "message"), [(["fail", "no luck"], "no luck"), (["crash"], "crashed")])
def test_a_failure_ends_the_stream_without_done_and_keeps_its_text(server, step, message):
    turn = server.turn(script("partly", step))
    assert turn.events == ["session-created", "text-delta", "agent-error"]
    assert message in turn.last.data["error_message"]
    assert server.history(turn.session_id)[-1] == ("assistant", "partly")
    assert server.turn("next", session_id=turn.session_id).text == "next"


def test_silence_is_filled_with_heartbeats_that_have_no_id(user):
    with user.start(script("a", ["sleep", 60])) as stream:
        assert [stream.until("heartbeat") for _ in range(2)] == [Frame("heartbeat", {})] * 2
    user.cancel(stream.ids)


@pytest.mark.parametrize(
    "stream_id", ["3e573fb9-98e3-44fc-9ca5-11cd737895a4", "x", "%00", "%F0%9F%8C%B1", "a" * 2000]
)
def test_an_unknown_stream_is_an_error_event(server, stream_id):
    assert server.stream({"stream_id": stream_id}).finish().frames == NOT_FOUND


@pytest.mark.parametrize("seed", range(3))
def test_a_client_that_drops_at_random_points_gets_exactly_the_text(server, seed):
    chance = random.Random(seed)
    ids = server.prompt(script(["count", 400, 0.003]))
    frames = []
    while not (frames and frames[-1].event == "done"):
        with server.stream(ids, frames[-1].id if frames else None) as stream:
            frames += itertools.islice(stream, chance.randint(1, 25))
    assert [frame.id for frame in frames] == list(range(1, 403))
    assert "".join(frame.data["text"] for frame in frames[1:-1]) == counted(400)


def test_a_turn_runs_to_its_end_with_nobody_watching(server):
    with server.start(script(["count", 20, 0.01])) as stream:
        stream.until("text-delta")
    wait_for(lambda: server.history(stream.session_id)[1:] == [("assistant", counted(20))])


def test_cursors_from_the_start_to_the_end(server):
    turn = server.turn(script("a", "b"))
    for cursor in range(4):
        assert server.stream(turn.ids, cursor).finish().frames == turn.frames[cursor:]
    assert server.stream(turn.ids, 4).finish().frames == [turn.last]


def test_the_cursor_in_the_header_wins_over_the_query(server):
    turn = server.turn(script("a", "b", "c"))
    path = f"/api/chat/stream/{turn.ids['stream_id']}?last_event_id=2"
    assert server.sse("GET", path).finish().text == "bc"
    assert server.sse("GET", path, headers={"Last-Event-ID": "3"}).finish().text == "c"


@pytest.mark.parametrize("cursor", ["4", "-1", "1.5", "abc", "9" * 30])
def test_a_cursor_that_cannot_be_served_is_an_error_event(server, cursor):
    stream = server.stream(server.turn("a").ids, cursor).finish()
    assert stream.events == ["error"]
    assert "the last event is 3" in stream.last.data["error_message"]


def test_a_second_open_without_a_cursor_waits_for_the_end_and_repeats_no_text(server, tmp_path):
    first = server.start(script("a", ["wait_for", str(tmp_path / "gate")], "b"))
    first.until("text-delta")
    second = server.stream(first.ids)
    (tmp_path / "gate").touch()
    assert first.finish().text == "ab"
    assert second.finish().events == ["session-created", "done"]
    assert second.last == first.last
    assert server.stream(first.ids).finish().frames == second.frames


def test_a_second_open_of_a_failed_turn_says_that_it_failed(server):
    assert server.stream(server.turn(script(["fail", "no"])).ids).finish().events[-1] == "agent-error"


def test_a_second_open_gives_up_without_a_false_done(serve):
    server = serve(reopen_wait_seconds=0.5, heartbeat_seconds=0.1)
    with server.start(script(["sleep", 60])) as first:
        assert {frame.event for frame in server.stream(first.ids).finish().frames} == {"heartbeat"}


def test_replay_on_reopen_sends_desync_and_then_everything(serve):
    server = serve(replay_on_reopen=True)
    turn = server.turn(script("a", "b"))
    assert server.stream(turn.ids).finish().frames == [Frame("desync", {}), *turn.frames]


def test_a_stream_expires_later_if_it_was_never_opened(serve):
    server = serve(stream_ttl_seconds=0.3)
    unopened, opened = server.prompt("one"), server.turn("two")
    wait_for(lambda: server.stream(opened.ids, 0).finish().frames == NOT_FOUND)
    assert server.history(opened.session_id)[-1] == ("assistant", "two")
    assert server.stream(unopened).finish().text == "one"


def test_after_kill_9_all_that_was_shown_is_in_the_replay_and_in_history(serve):
    server = serve()
    with server.start(script(["count", 100_000, 0.001])) as stream:
        shown = list(itertools.islice(stream, 200))
        server.kill()
    server.launch()
    wait_for(lambda: len(server.history(stream.session_id)) == 2, 15, "the turn to be ended")
    replay = server.stream(stream.ids, 0).finish()
    assert replay.frames[:200] == shown
    assert replay.last.event == "agent-error"
    assert server.history(stream.session_id)[-1] == ("assistant", replay.text)
    assert server.turn("again", session_id=stream.session_id).text == "again"
