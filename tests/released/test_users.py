"""What the last release stored for a user can be moved to another name, and deleted with its transcripts."""

import json
import shutil
from contextlib import ExitStack

import pytest

from tests.released.conftest import RELEASES
from tests.support import runtimes
from tests.support.client import Client, wait_for
from tests.support.folders import holding
from tests.support.scripted import script
from tests.support.server import BIN, Server
from turnwire.store.migrations import TABLES

pytestmark = pytest.mark.parametrize("release", RELEASES[1:2], indirect=True, ids=["411a61f"])

OLD, NEW = "<User 7>", "7"
HOST = """
from flask import Flask
from turnwire import Turnwire

class User:
    def __init__(self, text):
        self.text = text
    def __str__(self):
        return self.text

def who(request):
    name = request.headers.get("X-User")
    return User(name) if {returns_objects} else name

app = Flask(__name__)
ai = Turnwire(app, authenticate=who, audience={audience!r})

@ai.after_turn
def record(answer):
    raise RuntimeError("so that the report stays")
"""
GUNICORN = [BIN / "gunicorn", "-b", "127.0.0.1:{port}", "-k", "turnwire.gunicorn.Worker", "former:app"]
CHAT = "/api/v1/chat/scripted"


@pytest.fixture
def serve_host(tmp_path, database_url):
    def start(audience, release=None):
        shutil.rmtree(tmp_path / "__pycache__", ignore_errors=True)
        (tmp_path / "former.py").write_text(HOST.format(returns_objects=bool(release), audience=audience))
        agents = {"scripted": {"runtime": "scripted", "trusted": True}}
        settings = {"database_url": database_url, "protocols": ["chat", "liberclaw"], "agents": agents}
        server = Server(tmp_path, command=GUNICORN, release=release, audience=audience, **settings)
        return stack.enter_context(server)

    with ExitStack() as stack:
        yield start


def as_user(server, name):
    return Client(server.url, headers={"X-User": name})


def users(server, *arguments):
    return server.run(BIN / "flask", "--app", "former", "turnwire", "users", *arguments)


def histories(client):
    return {each["id"]: client.history(each["id"]) for each in client.get("/api/sessions").json()}


def use(client, word, session_id="chat"):
    """A session that has written a file, used tokens, opened a runtime's session and got an attachment."""
    file = client.upload("shared.bin", bytes(range(256)))
    steps = [word, ["write", f"{word}.txt", word], ["event", "Usage", 9, 1], ["open_session", word]]
    assert client.turn(script(*steps), session_id=session_id).text == word
    client.turn("see", session_id=session_id, attachments=[file])
    return file["file_id"]


def tokens(server, name):
    return json.loads(users(server, "usage", name).stdout)["tokens"]


@pytest.mark.parametrize("audience", ["team", "customers"])
def test_a_move_merges_two_names_and_loses_nothing(release, serve_host, request, audience):
    old = serve_host(audience, release)
    files = [use(as_user(old, name), word) for name, word in ((OLD, "then"), (NEW, "since"))]
    for name, word in (OLD, "then"), (NEW, "since"):
        client = as_user(old, name)
        client.turn(script(["write", "report.txt", word]), session_id=word)
        client.sse("POST", CHAT, {"message": f"aliased {word}"}).finish()
        assert client.post(f"{CHAT}/pending", {"content": f"pending {word}"}).ok
    before = [*histories(as_user(old, OLD)).values(), *histories(as_user(old, NEW)).values()]
    old.stop()
    new = serve_host(audience)
    listed = json.loads(users(new, "list").stdout)
    assert [(each["name"], each["sessions"]) for each in listed] == [(NEW, 3), (OLD, 3)]
    spent = tokens(new, OLD) + tokens(new, NEW)

    moved = users(new, "move", OLD, "--to", NEW)

    assert moved.returncode == 0, moved.stderr
    owner, db = as_user(new, NEW), request.getfixturevalue("db")
    after = histories(owner)
    assert (sorted(after.values()), after["chat"][1]) == (sorted(before), ("assistant", "since"))
    [renamed] = [key for key, history in after.items() if history[1] == ("assistant", "then")]
    assert f"Session chat is now {renamed}" in moved.stdout
    assert [table for table in TABLES if OLD in str(db.run(f"SELECT * FROM {table}"))] == []
    assert (tokens(new, NEW), new.sandbox_of(OLD).parent.exists()) == (spent, False)
    assert [owner.get(f"/api/files/{each}").content for each in files] == [bytes(range(256))] * 2
    assert len(owner.get(f"{CHAT}/pending").json()["messages"]) == 2
    assert "aliased since" in owner.get(f"{CHAT}/history").text
    assert owner.get("/api/v1/files/scripted/then.txt").text == "then"
    if audience == "customers":
        workspace = new.sandbox_of(NEW).with_name("workspace")
        assert sorted(path.read_text() for path in workspace.glob("report*.txt")) == ["since", "then"]
    assert owner.turn("more", session_id=renamed).text == "more"
    for session_id in renamed, "chat":
        assert owner.request("DELETE", f"/api/sessions/{session_id}").ok
    assert (list(new.home.rglob("shared.bin")), db.run("SELECT 1 FROM traces")) == ([], [])


def test_one_session_of_a_shared_name_moves_alone_and_only_while_no_turn_is_live(release, serve_host, gate):
    old = serve_host("customers", release)
    file_id = use(as_user(old, OLD), "hers", "hers")
    assert use(as_user(old, OLD), "his", "his") == file_id
    old.stop()
    new = serve_host("customers")
    shared, owner = as_user(new, OLD), as_user(new, NEW)
    running = shared.start(gate.between())
    refusals = [users(new, "move", OLD, "--to", NEW)]
    gate.open()
    running.finish()
    refusals += [users(new, "move", *rest, "--to", NEW) for rest in (["nobody"], [OLD, "--session", "none"])]
    assert [(each.returncode, each.stderr.split()[-3:]) for each in refusals] == [
        (1, ["or", "stop", "them"]),
        (1, ["has", "the", "names"]),
        (1, ["no", "session", "'none'"]),
    ]

    assert users(new, "move", OLD, "--to", NEW, "--session", "hers").returncode == 0

    assert (set(histories(owner)), set(histories(shared))) == ({"hers"}, {"his", running.session_id})
    assert (10 <= tokens(new, NEW) < tokens(new, OLD), shared.get(f"/api/files/{file_id}").ok) == (True, True)
    assert users(new, "erase", OLD).returncode == 0
    export = json.loads(users(new, "export", NEW).stdout)
    [copy_id] = export["sessions"][0]["messages"][2]["attachments"]
    assert owner.get(f"/api/files/{copy_id}").content == bytes(range(256))
    assert owner.get("/api/v1/files/scripted/hers.txt").text == "hers"
    assert "his.txt" not in str(export["files"])


@pytest.mark.parametrize("name", ["claude_code", pytest.param("codex", marks=pytest.mark.agents)])
def test_the_transcripts_of_a_customers_stored_session_go_with_it(release, serve, model, tmp_path, name):
    table = getattr(runtimes, name)(model, tmp_path / "agent").table
    agents = {"real": table, "scripted": {"runtime": "scripted", "trusted": True}}
    settings = {"audience": "customers", "agent_name": "real", "agents": agents}
    old = serve(release=release, **settings)
    ann = old.user("ann")
    doomed = ann.turn("doomed-first").session_id
    ann.turn("doomed-second", session_id=doomed)
    for text in "doomed-edit", "doomed-again":  # no state names the first edit's thread afterwards
        edit = {"session_id": doomed, "message_id": ann.messages(doomed)[2]["id"], "text": text}
        ann.stream(ann.post("/api/chat/edit", edit).json()).finish()
    ann.turn("doomed-switch", session_id=doomed, agent_name="scripted")
    ann.turn("kept-words")
    old.stop()
    new = serve(**settings)

    assert Client(new.url, ann.key).request("DELETE", f"/api/sessions/{doomed}").ok

    wait_for(lambda: not holding(new.home / ".turnwire/users", "doomed-"))
    assert holding(new.home / ".turnwire/users", "kept-words")
