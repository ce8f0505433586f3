"""What is deleted is gone, with all that was made from it. Nothing else goes with it."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.sandbox.rig import NEST
from tests.support.client import wait_for
from tests.support.conversation import Conversation
from tests.support.scripted import script

CHAT = "/api/v1/chat/scripted"
#: It takes a while to stop, because it ignores the cancel.
STUBBORN = script("begun", ["hang", 2])


def wait_until_gone(user):
    wait_for(lambda: not user.get("/api/sessions").json(), what="the deletion to begin")


def test_a_message_sent_while_a_conversation_is_being_cleared_starts_a_new_one(user):
    with user.sse("POST", CHAT, {"message": STUBBORN}) as old, ThreadPoolExecutor() as pool:
        next(old)
        clearing = pool.submit(user.request, "DELETE", CHAT)
        wait_for(lambda: "begun" not in user.get(f"{CHAT}/history").text)
        assert not clearing.done()
        user.elsewhere.sse("POST", CHAT, {"message": "keep me"}).finish()
        assert clearing.result().status_code == 204

    assert [message["content"] for message in user.get(f"{CHAT}/history").json()["messages"]] == [
        "keep me"
    ] * 2


def test_a_session_that_is_being_deleted_takes_no_prompt_and_no_injection(user):
    conversation = Conversation(user)
    with conversation.send(STUBBORN) as old, ThreadPoolExecutor() as pool:
        next(old)
        deleting = pool.submit(user.request, "DELETE", conversation.path)
        wait_until_gone(user)
        late = user.post("/api/chat/prompt", {"text": "late", "session_id": conversation.id})
        assert (late.status_code, conversation.act("inject", content="late").status_code) == (404, 404)
        assert deleting.result().ok


def unread_turn(user, steps, gate):
    """A LiberClaw turn whose client leaves, so that its answer is also a pending message."""
    with user.sse("POST", CHAT, {"message": script(*steps, ["wait_for", str(gate)])}) as stream:
        cursor = next(stream).id
        [ids] = user.get("/api/chat/active").json()
    gate.touch()
    user.wait_until_idle()
    return ids, cursor


@pytest.mark.parametrize("how", ["truncate", "delete"])
def test_no_route_shows_anything_made_from_removed_text(user, tmp_path, how):
    ids, cursor = unread_turn(
        user, ["hunter2", ["write", tmp_path.name, "hunter2"], "hunter2"], tmp_path / "go"
    )
    paths = ["/api/sessions", "/api/sessions/search?q=hunter", "/api/chat/conversations"]
    paths += [f"/api/chat/stream/{ids['stream_id']}", f"/api/v1/files/scripted/{tmp_path.name}"]

    def leaks(*more):
        cursors = {path: cursor if path.startswith(CHAT) else 0 for path in [*paths, *more]}
        replies = {path: user.get(path, headers={"Last-Event-ID": str(at)}) for path, at in cursors.items()}
        return [path for path, reply in replies.items() if "hunter2" in reply.text]

    assert leaks() == paths
    if how == "truncate":
        assert user.post("/api/chat/messages/truncate", {"conversation_id": ids["session_id"], "count": 2}).ok
    else:
        assert user.request("DELETE", CHAT).ok
    # Reading either of these before would have collected the pending message.
    assert leaks(f"{CHAT}/pending", f"{CHAT}/stream") == []


def test_truncation_keeps_a_title_that_the_user_gave_or_that_a_kept_message_gave(user):
    conversation = Conversation(user)
    for text in ("first", "second"):
        conversation.say(text)
    conversation.act("truncate", count=2)
    assert conversation.record()["title"] == "first"

    user.request("PUT", conversation.path, {"title": "irs"})
    conversation.act("truncate", count=2)
    assert conversation.record()["title"] == "irs"


def test_a_title_from_a_later_message_goes_with_it(user):
    conversation = Conversation(user)
    conversation.say("first")
    user.request("PUT", conversation.path, {"title": ""})
    conversation.say("  SECOND\0 ")
    conversation.act("truncate", count=2)
    assert conversation.record()["title"] == "first"


def fill(db, session_id, table, rows, size):
    """Copy the session's last message, or the last row of its journal, many times."""
    numbers = f"WITH RECURSIVE numbers(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM numbers WHERE n < {rows})"
    with db.transaction(timeout=60) as sql:
        if table == "messages":
            sql.run(
                f"{numbers} INSERT INTO messages"
                " (id, session_id, position, role, created_at, details, state, search, parts, size)"
                " SELECT 'm' || n, ?, n + 1, 'user', 0, '{}', '{}', '', ?, ? FROM numbers",
                *(session_id, f'["{"a" * size}"]', size),
            )
            sql.run("UPDATE sessions SET message_count = ? WHERE id = ?", rows + 2, session_id)
        else:
            sql.run(
                f"{numbers} INSERT INTO journal (turn_id, first, last, events)"
                " SELECT id, n + 100, n + 100, ? FROM numbers, turns WHERE session_id = ?",
                *(f'["{"a" * size}"]'.encode(), session_id),
            )


def delete_in_background(pool, server, session_id):
    return pool.submit(server.request, "DELETE", f"/api/sessions/{session_id}")


@pytest.mark.parametrize(
    ("table", "rows", "size"), [("messages", 100_000, 10), ("messages", 60, 10**6), ("journal", 60, 10**6)]
)
def test_a_large_session_is_deleted_in_slices_and_after_a_crash_housekeeping_goes_on(
    serve, db, database_url, table, rows, size
):
    server = serve(database_url=database_url)
    session_id = server.turn("hello").session_id
    fill(db, session_id, table, rows, size)

    with ThreadPoolExecutor() as pool:
        deleting = delete_in_background(pool, server, session_id)
        while (left := db.run(f"SELECT count(*) FROM {table}")[0][0]) >= rows:
            assert not deleting.done() or deleting.result().ok
        server.kill()
    assert left > 0

    serve(database_url=database_url, housekeeping_seconds=0.1)
    wait_for(lambda: not db.run("SELECT 1 FROM sessions"), 90)


def test_a_long_truncation_has_a_whole_history_after_each_of_its_commits(serve, db, database_url):
    server = serve(database_url=database_url)
    session_id = server.turn("hello").session_id
    fill(db, session_id, "messages", 20_000, 1000)
    seen, body = set(), {"conversation_id": session_id, "count": 20_000}

    with ThreadPoolExecutor() as pool:
        cutting = pool.submit(server.post, "/api/chat/messages/truncate", body)
        while not cutting.done():
            seen.update(
                db.run("SELECT message_count, (SELECT max(position) + 1 FROM messages) FROM sessions")
            )

    assert [pair for pair in seen if 2 < pair[0] < 20_002]
    assert [pair for pair in seen if pair[0] != pair[1]] == []
    assert server.history(session_id) == [("user", "hello"), ("assistant", "hello")]


def test_requests_are_served_while_a_huge_and_deep_attachment_folder_is_removed(serve, request):
    server = serve()
    session_id = server.turn("see", attachments=[server.upload("data.bin", bytes(range(256)))]).session_id
    [folder] = server.projects.glob("default/.attachments/*")
    for number in range(10_000):
        (folder / str(number)).mkdir()
    request.addfinalizer(
        lambda: subprocess.run(["/bin/rm", "-rf", folder], check=True)
    )  # too deep for pytest
    subprocess.run([sys.executable, "-c", NEST], cwd=folder / "0", check=True)

    with ThreadPoolExecutor() as pool:
        deleting = delete_in_background(pool, server, session_id)
        wait_for(lambda: not all((folder / name).exists() for name in ("1", "5000", "9999")))
        assert server.get("/health").ok
        assert not deleting.done()
        assert any(folder.iterdir())

    assert (deleting.result().ok, folder.exists()) == (True, False)
