"""What a release stored opens whole in the working tree, and can be carried on."""

import json
from contextlib import closing

from tests.support import runtimes
from tests.support.client import Client
from tests.support.conversation import Conversation
from tests.support.mock_model import MockModel
from tests.support.scripted import script
from tests.support.shop import described
from turnwire import store

EVERY_EVENT = script(
    ["event", "Reasoning", "Hm."],
    "Grüße 😀 wrong",
    ["event", "Retraction", 5],
    ["event", "ToolCall", "write", "Write", {"path": "notes.md"}, "notes.md"],
    ["approve", "write"],
    ["event", "ToolResult", "write", "Write", "written", False],
    ["event", "File", "notes.md"],
    ["event", "Handoff", "billing"],
    ["ask", "which"],
    ["event", "Usage", 11, 7, 5, 3, 2, 0.25, "a-model"],
    ["event", "LengthLimit"],
    ["event", "EndSession"],
)
#: Every table of the first schema. The release has to fill each one, or the test would prove nothing of it.
TABLES = (
    "adoptions approvals counters files inbox journal keys messages receipts requests sessions tokens turns"
)


def assert_includes(now, then, place):
    """Equal, except that a later release may add fields to an object."""
    if isinstance(then, dict) and isinstance(now, dict):
        for name, value in then.items():
            assert name in now, f"{place} lost {name}"
            assert_includes(now[name], value, f"{place} {name}")
    elif isinstance(then, list) and isinstance(now, list):
        assert len(now) == len(then), place
        for number, pair in enumerate(zip(now, then, strict=True)):
            assert_includes(*pair, f"{place} {number}")
    else:
        assert now == then, place


class Belongings:
    """One of everything that a user can store, made through a server's own routes and commands."""

    def __init__(self, server):
        self.key = server.user("ada", "--plan", "ultra", "--rpm", "100", "--agent", "scripted").key
        self.revoked_key = server.user("eve").key
        assert server.cli("keys", "revoke", "eve").returncode == 0
        ada = Client(server.url, self.key)

        (server.projects / "default").mkdir(parents=True)
        (server.projects / "default/notes.md").write_text("the notes")
        whole = ada.start(EVERY_EVENT)
        ada.respond(whole.ids, whole.until("permission-request").data["call_id"], True)
        ada.respond(whole.ids, whole.until("question").data["call_id"], "this one")
        self.session_id = whole.finish().session_id
        failed = ada.turn(script("partly", ["fail", "no luck"]), session_id=self.session_id)
        with ada.start(script("begun", ["sleep", 300]), session_id=self.session_id) as stopped:
            stopped.until("text-delta")
            ada.cancel(stopped.ids)
            stopped.finish()
        self.once = self.repeat_prompt(ada)
        ada.stream(self.once).finish()
        self.streams = [whole.ids, failed.ids, stopped.ids, self.once]

        conversation = Conversation(ada)
        opened = ada.post("/v1/chat/sessions", {"agent_id": "scripted", "metadata": {"plan": 1}}).json()
        self.token, self.talk = opened["session_token"], f"/v1/chat/sessions/{opened['conversation_id']}"
        for response in (
            ada.request("PATCH", f"/api/sessions/{self.session_id}", {"title": "Mine", "is_pinned": True}),
            ada.request("DELETE", f"/api/sessions/{ada.turn('deleted').session_id}"),
            conversation.act("inject", content="a rule", role="system"),
            ada.request("PUT", f"{conversation.path}/execution-mode", {"mode": "plan"}),
            ada.request("PATCH", f"{conversation.path}/mode", {"mode": "human"}),
            Client(server.url, self.token).post(f"{self.talk}/messages", {"message": "by token"}),
            ada.post("/ask_question", {"project_name": "garden", "question": "legacy"}),
            ada.post("/api/v1/chat", {"session_id": "named", "message": "clawhq"}),
            ada.post("/api/v1/chat/scripted", {"message": "liberclaw"}),
            ada.post("/api/v1/chat/scripted/pending", {"content": "unread", "source": "cron"}),
        ):
            assert response.ok, response.text

    def repeat_prompt(self, client):
        return client.post("/api/chat/prompt", {"text": "once"}, headers={"Idempotency-Key": "k"}).json()

    def read(self, server):
        """All that the server shows of them without changing anything."""
        ada = Client(server.url, self.key)
        paths = ["/api/sessions", "/api/sessions/search?q=grüße", "/sessions", "/api/v1/conversations"]
        paths += ["/api/v1/chat/scripted/history", "/v1/models"]
        for session in ada.get("/api/sessions").json():
            paths.append(f"/api/messages/{session['id']}")
            paths += [
                f"/api/chat/conversations/{session['id']}{of}" for of in ("", "/mode", "/execution-mode")
            ]
        replies = {path: ada.get(path) for path in paths}
        replies["by token"] = Client(server.url, self.token).get(f"{self.talk}/messages")
        assert [path for path, reply in replies.items() if not reply.ok] == []

        shown = {path: reply.json() for path, reply in replies.items()}
        shown["streams"] = [
            list(map(vars, ada.stream(ids, cursor=0).finish().frames)) for ids in self.streams
        ]
        shown["file"] = ada.get("/api/v1/files/scripted/notes.md").text
        shown["totals"] = dict(
            line.split() for line in ada.get("/metrics").text.split("\n") if "_total{" in line
        )
        return shown


def test_sessions_streams_keys_and_tokens_read_the_same_and_still_work(release, serve, database_url):
    old = serve(release=release, database_url=database_url)
    things = Belongings(old)
    then, keys = things.read(old), old.cli("keys", "list").stdout
    old.stop()

    new = serve(database_url=database_url)

    with closing(store.connect(database_url)) as db:
        assert [table for table in TABLES.split() if not db.run(f"SELECT 1 FROM {table}")] == []
    assert_includes(things.read(new), then, "the reply to")
    assert (len(then["/api/sessions"]), len(then["streams"][0]), then["file"]) == (7, 15, "the notes")
    assert set(keys.split()) <= set(new.cli("keys", "list").stdout.split())

    ada = Client(new.url, things.key)
    assert things.repeat_prompt(ada) == things.once
    pending = ada.get("/api/v1/chat/scripted/pending").json()["messages"]
    assert_includes(pending, [{"content": "unread", "source": "cron"}], "pending")
    history = ada.history(things.session_id)
    assert described(ada.turn(script(["describe"]), session_id=things.session_id).text) == history
    talk = Client(new.url, things.token).sse("POST", f"{things.talk}/messages", {"message": "again"})
    assert talk.finish().data("chunk") == [{"delta": "again"}]
    assert ada.post("/api/chat/prompt", {"text": "hi"}).headers["X-RateLimit-Limit"] == "100"
    assert Client(new.url, things.revoked_key).get("/api/sessions").status_code == 401


def test_turns_that_a_release_left_unfinished_are_ended_or_run(release, serve, database_url):
    old = serve(release=release, database_url=database_url)
    with old.start(script("shown ", ["approve", "call"])) as running:
        running.until("permission-request")
        waiting = old.prompt("next", session_id=running.session_id)
        old.kill()

    new = serve(database_url=database_url)

    assert new.stream(waiting).finish().text == "next"
    replay = new.stream(running.ids, cursor=0).finish()
    assert (replay.events, replay.text) == ([*running.events, "agent-error"], "shown ")
    assert new.respond(running.ids, "call", True).status_code == 409


def test_what_a_release_stored_is_searched_and_kept_apart_as_new_data_is(release, serve, database_url):
    old = serve(release=release, database_url=database_url)
    keys = [old.user(name).key for name in ("ada", "bob")]
    ada, bob = (Client(old.url, key) for key in keys)
    minted = ada.turn("ΟΔΟΣ Straße İstanbul").session_id
    ada.turn(script(["write", "report.txt", "ada's"]), session_id="chat-1")
    report = bob.turn(script(["sleep", 0.05], ["write", "report.txt", "bob's"])).session_id
    ada.turn("fail", session_id=minted, agent_name="demo")
    ada.turn("back again", session_id=minted, agent_name="scripted")
    old.stop()

    new = serve(database_url=database_url)
    ada, bob = (Client(new.url, key) for key in keys)

    ada.request("PATCH", f"/api/sessions/{minted}", {"title": "Renamed"})
    found = ada.get("/api/sessions/search?q=οδοσ STRASSE istanbul").json()
    assert [each["session"]["id"] for each in found] == [minted]
    assert ada.get("/api/v1/files/scripted/report.txt").status_code == 404
    assert bob.get("/api/v1/files/scripted/report.txt").text == "bob's"
    assert bob.turn("mine", session_id="chat-1").session_id == "chat-1"
    assert [len(each.history("chat-1")) for each in (ada, bob)] == [2, 2]
    assert bob.post("/api/chat/prompt", {"text": "hi", "session_id": minted}).status_code == 404
    limited = new.user("ada", "--agent", "scripted")
    assert [session["id"] for session in limited.get("/api/sessions").json()] == ["chat-1"]
    assert bob.post("/api/chat/messages/truncate", {"conversation_id": report, "count": 1}).ok
    assert bob.get("/api/v1/files/scripted/report.txt").status_code == 404


def test_the_turns_that_a_release_ran_are_in_the_ledger(release, serve, database_url):
    old = serve(release=release, database_url=database_url)
    for tokens in 10, 20:
        old.turn(script(["event", "Usage", tokens, 1], ["open_session", "theirs"]))
    old.stop()

    new = serve(database_url=database_url)

    assert json.loads(new.cli("users", "usage", "local").stdout)["tokens"] == 32
    with closing(store.connect(database_url)) as db:
        assert db.run("SELECT DISTINCT agent, session FROM traces") == [("scripted", "theirs")]


def test_a_release_finishes_its_turn_while_the_database_is_migrated(release, serve, database_url, tmp_path):
    old = serve(release=release, database_url=database_url)
    running = old.start(script("one ", ["wait_for", str(tmp_path / "go")], ["write", "a.txt", "a"], "two"))
    running.until("text-delta")

    new = serve(database_url=database_url)
    (tmp_path / "go").touch()

    assert running.finish().last.event == "done"
    assert new.history(running.session_id)[1] == ("assistant", "one two")


def test_an_agent_resumes_its_own_session_from_the_state_that_a_release_stored(release, serve, tmp_path):
    with MockModel() as model:
        settings = {"agent_name": "real", "agents": {"real": runtimes.claude_code(model, tmp_path).table}}
        old = serve(release=release, **settings)
        model.reply("first-answer")
        session_id = old.turn("first-prompt").session_id
        old.stop()

        assert serve(**settings).turn("second-prompt", session_id=session_id).text == "OK"

        told = model.requests[-1].text
        assert [told.count(text) for text in ("first-prompt", "first-answer", "<transcript>")] == [1, 1, 0]
