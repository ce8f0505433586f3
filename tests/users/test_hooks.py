"""`before_turn` can refuse any prompt, and `after_turn` hears of every turn that ends."""

import re
import time

import pytest

from tests.support.client import wait_for
from tests.support.scripted import script

WAYS_IN = {
    "/api/chat/prompt": {"text": "rude"},
    "/ask_question": {"project_name": "p", "question": "rude"},
    "/api/v1/chat": {"message": "rude"},
    "/api/v1/chat/scripted": {"message": "rude"},
    "/api/v1/chat/scripted/pending": {"prompt": "rude"},
    "/v1/chat/completions": {"model": "scripted", "messages": [{"role": "user", "content": "rude"}]},
}


def test_a_refusal_is_a_403_with_its_text_in_every_protocol_and_nothing_is_stored(host, db, database_url):
    server = host(database_url=database_url).launch()

    replies = [server.client("ann").post(path, body) for path, body in WAYS_IN.items()]

    assert {(reply.status_code, "Mind your manners" in reply.text) for reply in replies} == {(403, True)}
    assert server.calls("before") == [["ann", "scripted", "rude"]] * len(WAYS_IN)
    assert db.run("SELECT id FROM sessions") == []


def test_a_hook_that_raises_anything_else_refuses_and_only_the_log_says_why(host):
    server = host().launch()

    for text in "broken", "quit":
        reply = server.client("ann").post("/api/chat/prompt", {"text": text})

        detail = reply.json()["detail"]
        [reference] = re.findall(r"^The prompt could not be checked \(reference (\w+)\)$", detail)
        assert reply.status_code == 403
        assert re.search(rf"reference={reference}.*in screen", server.log, re.DOTALL)
    assert server.client("ann").get("/api/sessions").json() == []


def test_before_turn_is_told_the_sessions_agent_and_is_not_asked_about_a_repeat(host):
    server = host(agents={"other": {"runtime": "scripted"}}).launch()
    ann = server.client("ann")
    session_id = ann.turn("one", agent_name="OTHER").session_id

    for _ in range(2):
        body = {"text": "two", "session_id": session_id}
        assert ann.post("/api/chat/prompt", body, headers={"Idempotency-Key": "k"}).ok

    assert server.calls("before") == [["ann", "other", "one"], ["ann", "other", "two"]]


@pytest.mark.parametrize("how", ["ours", "flask run"])
def test_after_turn_gets_each_ending_once_in_a_fresh_context_of_the_app(host, db, database_url, how):
    server = host(how, database_url=database_url).launch()
    ann = server.client("ann")
    done = ann.turn(script("hi", ["event", "Usage", 3, 4]))
    failed = ann.turn(script(["fail", "no model"]))
    stopped = ann.start(script("part", ["sleep", 60]))
    stopped.until("text-delta")
    queued = ann.prompt("never", session_id=stopped.session_id)
    ann.cancel(queued)
    ann.request("DELETE", f"/api/sessions/{stopped.session_id}")
    stopped.finish()

    wait_for(lambda: len(server.calls("after")) >= 4 and not db.run("SELECT 1 FROM reports"))

    calls = server.calls("after")
    assert sorted(
        (call["stream_id"], call["outcome"], call["text"], call["error"]) for call in calls
    ) == sorted(
        [
            (done.ids["stream_id"], "completed", "hi", None),
            (failed.ids["stream_id"], "failed", "", "no model"),
            (stopped.ids["stream_id"], "cancelled", "part", None),
            (queued["stream_id"], "cancelled", "", None),
        ]
    )
    assert {(call["user"], call["agent"], call["app"], call["fresh"]) for call in calls} == {
        ("ann", "scripted", "host", True)
    }
    assert (calls[0]["session_id"], calls[0]["usage"]["output"]) == (done.session_id, 4)


def test_a_hook_that_hangs_delays_no_stream_or_other_report_and_is_tried_again(host):
    server = host(after_turn_seconds=0.3, after_turn_attempts=2).launch()
    ann = server.client("ann")

    session_id = ann.turn("stall").session_id
    assert ann.turn("next", session_id=session_id).text == "next"

    wait_for(lambda: "after_turn is given up after 2 attempts" in server.log)
    assert sorted(call["text"] for call in server.calls("after")) == ["next", "stall", "stall"]


def test_reports_that_wait_behind_slow_hooks_outlast_housekeeping(host, db, database_url):
    server = host(database_url=database_url, housekeeping_seconds=0.05, stream_ttl_seconds=1).launch()
    for _ in range(12):
        server.client("ann").turn("stall")
    wait_for(lambda: not db.run("SELECT 1 FROM turns"))
    assert len(server.calls("after")) == 8

    (server.folder / "go").touch()

    wait_for(lambda: len(server.calls("after")) == 12)


def test_a_hook_that_raises_is_tried_until_it_works_or_its_attempts_are_spent(host, db, database_url):
    server = host(database_url=database_url, after_turn_attempts=2).launch()
    server.client("ann").turn("raise always")
    wait_for(lambda: "after_turn is given up" in server.log)

    server.client("ann").turn("raise once")
    wait_for(lambda: server.log.count("after_turn raised") == 3)
    (server.folder / "go").touch()

    wait_for(lambda: not db.run("SELECT 1 FROM reports"))
    assert [call["text"] for call in server.calls("after")] == ["raise always"] * 2 + ["raise once"] * 2
    assert server.log.count("given up") == 1


def test_an_answer_outlasts_three_days_of_a_hook_that_raises(host, db, database_url):
    server = host(database_url=database_url).launch()
    server.client("ann").turn("raise always")
    wait_for(lambda: "after_turn raised" in server.log)

    db.run("UPDATE reports SET attempts = 80, due_at = 0")

    wait_for(lambda: db.run("SELECT attempts FROM reports") != [(80,)])
    wait_for(lambda: server.log.count("after_turn raised") > 1 or "given up" in server.log)
    assert db.run("SELECT attempts FROM reports WHERE due_at > ?", int(time.time() + 3000) * 1000) == [(81,)]
    assert "given up" not in server.log


@pytest.mark.parametrize("how", ["ours", "flask run"])
def test_after_turn_is_called_for_the_turn_and_the_hook_that_a_killed_worker_left(host, database_url, how):
    doomed = host(how, database_url=database_url).launch()
    ann = doomed.client("ann")
    in_hook = ann.turn("stall").ids
    wait_for(lambda: doomed.calls("after"))
    with ann.start(script("half", ["sleep", 60])) as running:
        running.until("text-delta")
        doomed.kill()
    (doomed.folder / "go").touch()

    heir = host(how, database_url=database_url).launch()

    wait_for(lambda: len(heir.calls("after")) == 3)
    calls = {call["stream_id"]: call for call in heir.calls("after")[1:]}
    interrupted = calls[running.ids["stream_id"]]
    assert (interrupted["outcome"], interrupted["text"]) == ("interrupted", "half")
    assert calls[in_hook["stream_id"]]["outcome"] == "completed"
    assert heir.client("ann").get("/api/chat/usage").json()["day"]["usage"]["output_tokens"] == 1


def test_a_worker_without_the_hook_leaves_the_report_for_one_that_has_it(host, serve, database_url):
    hooked = host(database_url=database_url).launch()
    with hooked.client("ann").start(script("half", ["sleep", 60])) as running:
        running.until("text-delta")
        hooked.kill()
    assert serve(database_url=database_url).stream(running.ids).finish().last.event == "agent-error"

    hooked.launch()

    assert [call["outcome"] for call in wait_for(lambda: hooked.calls("after"))] == ["interrupted"]
