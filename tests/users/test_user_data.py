"""An export has all that is kept of a user, and an erasure leaves none of it."""

import base64
import json
import random
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support import runtimes
from tests.support.client import Client, wait_for
from tests.support.folders import holding
from tests.support.mock_model import MockModel
from tests.support.scripted import script
from tests.support.server import BIN
from turnwire.store.migrations import TABLES

CUSTOMERS = {
    "audience": "customers",
    "protocols": ["chat", "liberclaw", "talkifai", "openai"],
    "agents": {"scripted": {"runtime": "scripted", "trusted": True}},
    "user_rpm": 1000,
}


def leave_words(client, word):
    """Put the word in every place that a user's words can reach."""
    steps = [word, ["write", "note.txt", word], ["event", "Usage", 3, 4]]
    ids = client.post("/api/chat/prompt", {"text": script(*steps)}, headers={"Idempotency-Key": word}).json()
    client.stream(ids).finish()
    stateless = {"model": "scripted", "messages": [{"role": "user", "content": f"stateless {word}"}]}
    assert client.post("/v1/chat/completions", stateless).ok
    client.upload(f"{word}.txt", f"uploaded {word}".encode())
    assert client.post("/api/v1/chat/scripted/pending", {"content": f"pending {word}"}).ok
    assert client.post("/v1/chat/sessions", {"agent_id": "scripted", "metadata": {"email": word}}).ok
    assert client.request("DELETE", f"/api/sessions/{client.turn(f'deleted {word}').session_id}").ok
    return ids["session_id"]


def on_disk(folder, word):
    return [path.name for path in holding(folder, word) if path.suffix != ".log"]


def export(server, user):
    return json.loads(server.cli("users", "export", user).stdout)


def test_an_export_has_all_of_one_users_data_and_no_credential(serve, database_url):
    server = serve(database_url=database_url, user_tokens_per_day=0, **CUSTOMERS)
    ann, bob = server.user("ann"), server.user("bob")
    session_id = leave_words(ann, "anns-word")
    [workspace] = server.home.glob(".turnwire/users/*/workspace")
    leave_words(bob, "bobs-word")
    (workspace / "picture").write_bytes(b"\xff\x00")
    (workspace / "link").symlink_to(server.database.with_name("anything"))
    (workspace / "up").symlink_to(workspace.parent.parent)

    data = export(server, "ann")

    first, stateless, opened = data["sessions"]
    assert (first["id"], first["messages"][1]["parts"]) == (
        session_id,
        [{"type": "text", "text": "anns-word"}],
    )
    assert (stateless["messages"][0]["text"], opened["metadata"]) == (
        "stateless anns-word",
        {"email": "anns-word"},
    )
    assert [message["content"] for message in data["pending_messages"]] == ["pending anns-word"]
    assert [(turn["agent"], turn["output"]) for turn in data["usage"]] == [("scripted", 4)]
    assert data["files"] == [
        {"path": "note.txt", "size": 9, "text": "anns-word"},
        {"path": "picture", "size": 2, "base64": base64.b64encode(b"\xff\x00").decode()},
    ]
    assert [(each["name"], each["text"]) for each in data["attachments"]] == [
        ("anns-word.txt", "uploaded anns-word")
    ]
    assert [key["id"] for key in data["keys"]] == [ann.key[:12]]
    assert ("bobs-word" in json.dumps(data), ann.key in json.dumps(data)) == (False, False)


def test_erasing_stops_a_users_turns_and_leaves_nothing_of_theirs_and_all_of_anothers(
    serve, db, database_url
):
    server = serve(database_url=database_url, **CUSTOMERS)
    ann, bob = server.user("anns-name"), server.user("bob")
    session_id = leave_words(ann, "anns-word")
    [folder] = server.home.glob(".turnwire/users/*")
    (folder / "workspace/cache").mkdir()
    (folder / "workspace/cache/anns-word").touch()
    (folder / "workspace/cache").chmod(0o500)
    leave_words(bob, "bobs-word")
    (folder / "workspace/up").symlink_to(folder.parent)
    running = ann.start(script("anns-word", ["sleep", 60]), session_id=session_id)
    queued = ann.start("queued anns-word", session_id=session_id)
    running.until("text-delta")
    bobs = export(server, "bob")

    for _ in "first", "repeated":
        erased = server.cli("users", "erase", "anns-name")
        assert erased.returncode == 0, erased.stderr

    # The command may delete a turn's ending before the server has read it.
    endings = [each.finish().last.data for each in (running, queued)]
    assert all(
        end.get("finish_reason") == "cancelled" or "deleted" in end["error_message"] for end in endings
    )
    assert tables_with(db, "anns-") == []
    assert (on_disk(server.folder, "anns-"), folder.exists()) == ([], False)
    assert on_disk(server.folder, "bobs-word")
    assert export(server, "bob") == bobs
    assert ann.get("/api/sessions").status_code == 401


def test_no_page_of_a_busy_database_keeps_an_erased_word(serve):
    server, chance = serve(stream_ttl_seconds=1, housekeeping_seconds=0.2), random.Random(12)
    users = {name: server.user(name) for name in ("ann", "bob")}
    sessions = [(name, f"{name}{number}") for name in users for number in range(5)]
    for name, session_id in chance.choices(sessions, k=150):
        users[name].turn(f"{name}s-word " * chance.choice([1, 5, 40, 400]), session_id=session_id)
    busy = users["bob"].start(script(["count", 10**6, 0.002]))

    erased = server.cli("users", "erase", "ann")

    assert (erased.returncode, on_disk(server.home, "anns-word")) == (0, [])
    busy.close()


def test_erasing_the_only_key_holder_does_not_bring_local_mode_back(serve):
    server = serve()
    server.user("ann")

    server.cli("users", "erase", "ann")

    assert Client(server.restart().url).get("/api/sessions").status_code == 401


def test_an_erasure_that_was_killed_is_finished_by_the_next(serve, db, database_url):
    server = serve(database_url=database_url, **CUSTOMERS)
    ann = server.user("ann")
    leave_words(ann, "anns-word")
    with ann.start(script("anns-word", ["hang", 60])) as deaf:
        deaf.until("text-delta")
        with subprocess.Popen([BIN / "turnwire", "users", "erase", "ann"], env=server.env) as doomed:
            wait_for(lambda: db.run("SELECT 1 FROM sessions WHERE deleted = 1"), 90)
            doomed.kill()
    assert doomed.returncode == -signal.SIGKILL

    assert server.cli("users", "erase", "ann").returncode == 0

    assert (on_disk(server.folder, "anns-word"), db.run("SELECT 1 FROM sessions")) == ([], [])


@pytest.mark.parametrize(
    "name", ["claude_code", *(pytest.param(name, marks=pytest.mark.agents) for name in ("codex", "opencode"))]
)
def test_a_teams_user_is_erased_from_the_runtimes_own_files_even_for_deleted_sessions(serve, tmp_path, name):
    with MockModel() as model:
        table = getattr(runtimes, name)(model, tmp_path / "agent").table
        server = serve(agent_name="real", agents={"real": table})
        ann, bob = server.user("ann"), server.user("bob")
        ann.request("DELETE", f"/api/sessions/{ann.turn('anns-word, deleted').session_id}")
        ann.turn("anns-word, still warm")
        bobs = bob.turn("bobs-word").session_id
        assert on_disk(tmp_path / "agent", "anns-word")

        server.configure(agent_name="scripted", agents={"scripted": {"runtime": "scripted"}})
        unfinished = server.cli("users", "erase", "ann")
        server.configure(agents={"scripted": {"runtime": "scripted"}, "real": table})
        finished = server.cli("users", "erase", "ann")

        assert (unfinished.returncode, "The agent real: It is no longer" in unfinished.stderr) == (1, True)
        assert (finished.returncode, on_disk(tmp_path, "anns-word")) == (0, []), finished.stderr
        bob.turn("again", session_id=bobs)
        assert "bobs-word" in model.requests[-1].text


def erasing(server, user):
    return subprocess.Popen([BIN / "turnwire", "users", "erase", user], env=server.env)


def begin_deaf_turn(client):
    """It keeps an erasure waiting for some seconds."""
    with client.start(script("begun", ["hang", 60])) as stream:
        stream.until("text-delta")


def tables_with(db, word):
    return [table for table in TABLES if word in str(db.run(f"SELECT * FROM {table}"))]


def test_nothing_that_a_user_sends_during_their_erasure_survives_it(host, db, database_url):
    server = host(database_url=database_url, **CUSTOMERS).launch()
    ann = server.client("anns-name")
    begin_deaf_turn(ann)
    pool = ThreadPoolExecutor()
    held = pool.submit(ann.post, "/api/chat/prompt", {"text": "anns-word, held by the hook"})
    wait_for(lambda: "held" in str(server.calls("before")))

    with erasing(server, "anns-name") as erasure:
        wait_for(lambda: db.run("SELECT 1 FROM sessions WHERE deleted = 1"), 90)
        meanwhile = [
            ann.post("/api/chat/prompt", {"text": "anns-word"}),
            ann.post("/api/files/upload", files={"file": ("anns-word.txt", b"anns-word")}),
            ann.post("/api/v1/chat/scripted/pending", {"content": "anns-word"}),
            ann.post("/v1/chat/sessions", {"agent_id": "scripted", "metadata": {"email": "anns-word"}}),
        ]
        assert server.client("bob").turn("unaffected").text == "unaffected"
    (server.folder / "go").touch()

    assert (erasure.returncode, [each.status_code for each in (held.result(), *meanwhile)]) == (0, [403] * 5)
    assert (tables_with(db, "anns-"), server.sandbox_of("anns-name").parent.exists()) == ([], False)
    assert ann.turn("afresh").text == "afresh"


def test_an_erasure_that_was_killed_does_not_lock_its_user_out(host, db, database_url):
    server = host(database_url=database_url, lease_seconds=2, **CUSTOMERS).launch()
    ann = server.client("ann")
    begin_deaf_turn(ann)

    with erasing(server, "ann") as doomed:
        wait_for(lambda: db.run("SELECT 1 FROM sessions WHERE deleted = 1"), 90)
        doomed.kill()

    wait_for(lambda: ann.post("/api/chat/prompt", {"text": "back"}).ok)


def test_an_export_has_the_files_in_a_sandboxs_home_and_follows_no_link_there(serve):
    server = serve()
    (home := server.sandbox_of("ann") / "homes/coder").mkdir(parents=True)
    (home / ".notes").write_text("anns-word")
    (home / "out").symlink_to(server.database.parent)

    assert export(server, "ann")["files"] == [
        {"path": ".notes", "size": 9, "sandbox": True, "home": "coder", "text": "anns-word"}
    ]
