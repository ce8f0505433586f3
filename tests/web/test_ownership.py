"""Walks the URL map: what needs a credential, and that one user's things are safe from another.

A new route is walked without being named here. If `Belongings.aim` does not reach it, a test says so.
"""

import re
import secrets
import uuid

import pytest

from tests.support.client import Client
from tests.support.scripted import script
from tests.support.server import ROOT, Server

PUBLIC = {"/health", "/", "/console/static/<path:name>", "/chat.js", "/element/static/<path:name>"}
STREAM = "/api/chat/stream/<stream_id>"
BY_TOKEN = "/v1/chat/sessions/<conversation_id>/"
SECRET = "confidential"
#: Its answer holds the session's history.
TELL_ALL = script(["describe"])


@pytest.fixture(scope="module")
def keyed(tmp_path_factory):
    folder, agents = tmp_path_factory.mktemp("ownership"), {"one": {"runtime": "scripted"}}
    with Server(folder, agents=agents, workers=2, heartbeat_seconds=600) as server:
        yield server


@pytest.fixture(scope="module")
def ada(keyed):
    return keyed.user("ada")


@pytest.fixture(scope="module")
def routes(keyed):
    return keyed.routes()


class Belongings:
    """One of everything that a user can have, with a turn that waits for approval and one behind it."""

    def __init__(self, server, owner, chosen_id=None):
        self.owner, self.name = owner, f"name-{secrets.token_hex(4)}"
        opened = owner.post(
            "/v1/chat/sessions", {"agent_id": "scripted", "metadata": {"note": SECRET}}
        ).json()
        self.session_id, self.token = opened["conversation_id"], opened["session_token"]
        self.session_id = chosen_id or self.session_id
        self.file_id = owner.upload("note.txt", f"{SECRET} {self.name}".encode())["file_id"]
        (server.projects / "default").mkdir(parents=True, exist_ok=True)
        (server.projects / "default" / self.name).write_text(SECRET)
        steps = script(SECRET, ["event", "File", self.name], ["approve", "call"])
        self.running = owner.prompt(steps, session_id=self.session_id)
        with owner.stream(self.running) as stream:
            stream.until("permission-request")
        self.message_id = owner.messages(self.session_id)[-1]["id"]
        self.waiting = owner.post(
            "/api/chat/prompt",
            {"text": TELL_ALL, "session_id": self.session_id},
            headers={"Idempotency-Key": self.name},
        ).json()

        assert owner.post("/ask_question", {"project_name": self.name, "question": SECRET}).ok
        assert owner.post("/api/v1/chat", {"session_id": self.name, "message": SECRET}).ok
        assert owner.post("/api/v1/chat/scripted/pending", {"content": SECRET}).ok
        steps = script(SECRET, ["event", "File", self.name], ["sleep", 600])
        with owner.sse("POST", "/api/v1/chat/scripted", {"message": steps}) as stream:
            self.cursor = next(stream).id
            assert next(stream).data["type"] == "file"

    def aim(self, client, method, rule, *, by_id=True):
        """A request that names these things in every way that the route might read."""
        session_id, stream_id = self.session_id, self.running["stream_id"]
        path = {"session_id": session_id, "conversation_id": session_id, "stream_id": stream_id}
        path |= {"agent_id": "scripted", "model": "scripted", "path": self.name, "file_id": self.file_id}
        path["chat_id"] = session_id
        path["name"] = {"console": "icon.svg", "element": "dom.js"}.get(rule.split("/")[1], self.name)
        body = {
            **dict.fromkeys(["text", "message", "question", "content"], TELL_ALL),
            "messages": [
                {"role": "user", "content": TELL_ALL, "parts": [{"type": "text", "text": TELL_ALL}]}
            ],
            **dict.fromkeys(["id", "threadId", "runId"], session_id if by_id else self.name),
            "texts": [],
            "attachments": [{"file_id": self.file_id}] if rule == "/api/chat/prompt" and not by_id else [],
            "message_id": self.message_id if rule == "/api/chat/edit" else None,
            "agent_id": "scripted",
            "model": "scripted",
            "stream": True,
            "session_id": self.name if rule == "/api/v1/chat" else session_id if by_id else None,
            "conversation_id": session_id,
            "project_name": self.name,
            "stream_id": stream_id,
            "cancel": True,
            "on_busy": "interrupt",
            "call_id": "call",
            "response": True,
            "tool_id": "call",
            "decision": "approve",
            "title": "changed",
            "is_pinned": True,
            "status": "archived",
            "count": 1,
            "mode": "autonomous" if rule.endswith("execution-mode") else "human",
        }
        headers = {"X-Session-Id": session_id if by_id else None}
        headers["Idempotency-Key"] = self.name if rule == "/api/chat/prompt" else None
        headers["Last-Event-ID"] = str(self.cursor) if by_id else None
        url = re.sub(r"<(?:path:)?(\w+)>", lambda variable: path[variable[1]], rule)
        body = None if method in ("GET", "HEAD") else body
        form = {"file": ("note.txt", b"mine")} if rule == "/api/files/upload" else None
        return client.request(method, f"{url}?q={SECRET}", body, headers, files=form, stream=True)

    def state(self):
        conversations = self.owner.get("/api/chat/conversations?limit=100").json()["conversations"]
        parts = ("", "/mode", "/execution-mode")
        paths = [f"/api/chat/conversations/{each['id']}{part}" for each in conversations for part in parts]
        paths += ["/api/sessions", "/api/chat/active", "/sessions", "/api/v1/chat/scripted/active"]
        return {path: self.owner.get(path).json() for path in paths}


def with_belongings(routes, make):
    """Each route but HEAD, with things to aim at. These are slow to make, so the GET routes share theirs."""
    shared = make()
    yield from (("GET", rule, shared) for method, rule in routes if method == "GET")
    yield from ((method, rule, make()) for method, rule in routes if method not in ("GET", "HEAD"))


def answering(things, client, routes):
    """The rules that answer anything but a 401."""
    found = set()
    for method, rule in routes:
        with things.aim(client, method, rule) as response:
            found |= set() if response.status_code == 401 else {rule}
    return found


def test_only_the_documented_routes_answer_without_a_credential(keyed, ada, routes):
    things = Belongings(keyed, ada)
    revoked = keyed.user("gone")
    keyed.cli("keys", "revoke", "gone")
    for client in (keyed, revoked):
        assert answering(things, client, routes) == {*PUBLIC, STREAM}
    page = (ROOT / "docs/access.md").read_text()
    assert all(f"`{rule.partition('<')[0]}" in page for rule in {*PUBLIC, STREAM})


def test_a_preflight_answers_on_every_path_and_tells_nothing(keyed, routes):
    for rule in {rule for _, rule in routes}:
        response = keyed.request("OPTIONS", re.sub(r"<.*?>", "x", rule))
        assert (response.status_code, response.content) == (204, b""), rule


def test_the_walk_reaches_every_route_when_the_owner_makes_it(keyed, ada, routes):
    """Or the tests below could pass only because their requests were malformed, or named nothing."""
    for method, rule, things in with_belongings(routes, lambda: Belongings(keyed, ada)):
        client = Client(keyed.url, things.token) if rule.startswith(BY_TOKEN) else ada
        with things.aim(client, method, rule) as response:
            busy = response.status_code == 409 and rule.endswith("truncate")
            assert response.ok or busy, (method, rule, response.text)


@pytest.mark.parametrize("intruder", ["another user", "a key for another agent"])
def test_a_stranger_can_list_read_change_cancel_or_approve_nothing(keyed, routes, intruder):
    grace = keyed.user(name := f"grace against {intruder}")
    bob = (
        keyed.user("bob") if intruder == "another user" else keyed.user(name, "--rpm", "0", "--agent", "one")
    )
    things = Belongings(keyed, grace)
    before = things.state()
    private = [SECRET, things.running["stream_id"], things.waiting["stream_id"]]
    private += [session["id"] for session in before["/api/sessions"]]
    assert len(private) == 3 + 4

    for by_id in (True, False):
        for method, rule in routes:
            client = bob
            if rule.startswith(BY_TOKEN):
                opened = bob.post("/v1/chat/sessions", {"agent_id": "one"}).json()
                client = Client(keyed.url, opened["session_token"])
            if rule != STREAM:
                text = things.aim(client, method, rule, by_id=by_id).text
                assert [each for each in private if each in text] == [], (method, rule, text)

    for session in bob.get("/api/sessions").json():
        assert bob.request("DELETE", f"/api/sessions/{session['id']}").ok
    assert things.state() == before
    assert grace.get(f"/api/files/{things.file_id}").ok
    assert grace.get(f"/api/v1/files/scripted/{things.name}").text == SECRET
    assert [each["content"] for each in grace.get("/api/v1/chat/scripted/pending").json()["messages"]] == [
        SECRET
    ]
    assert grace.respond(things.running, "call", False).ok
    assert grace.stream(things.running, 0).finish().text == f"{SECRET}refused "
    assert SECRET in grace.stream(things.waiting).finish().text


def test_a_prompt_that_waits_for_another_agent_is_out_of_a_limited_keys_reach(keyed):
    full, limited = keyed.user("lin"), keyed.user("lin", "--rpm", "0", "--agent", "one")
    running = limited.start(script(["sleep", 600]), agent_name="one")
    waiting = full.prompt(SECRET, session_id=running.session_id, agent_name="scripted")

    assert SECRET not in limited.get(f"/api/messages/{running.session_id}").text
    interruption = {"text": "stop", "session_id": running.session_id, "on_busy": "interrupt"}
    assert limited.post("/api/chat/prompt", interruption | {"agent_name": "one"}).status_code == 404
    limited.cancel(waiting)
    limited.cancel(running.ids)

    assert running.finish().last.data["finish_reason"] == "cancelled"
    assert full.stream(waiting).finish().text == SECRET


def test_a_limited_key_gets_nothing_that_another_agent_said_or_wrote_over_its_own(serve):
    server = serve(agents={"one": {"runtime": "scripted"}})
    full, limited = server.user("mia"), server.user("mia", "--rpm", "0", "--agent", "one")
    limited.turn(script(["write", "mia.txt", "mine"]), agent_name="one")
    switched = full.turn(script(["write", "mia.txt", SECRET, False])).session_id
    full.turn("over to you", session_id=switched, agent_name="one")

    for path in (
        f"/api/messages/{switched}",
        f"/api/sessions/search?q={SECRET}",
        "/api/v1/files/one/mia.txt",
    ):
        assert (SECRET in full.get(path).text, SECRET in limited.get(path).text) == (True, False), path


def test_two_users_who_choose_one_id_each_have_their_own_session_under_it_on_every_route(keyed, ada, routes):
    first, chosen = keyed.user("first"), str(uuid.uuid4())
    first.turn("the first user's words", session_id=chosen)

    def make():
        ada.request("DELETE", f"/api/sessions/{chosen}")
        things = Belongings(keyed, ada, chosen)
        ada.respond(things.running, "call", True)
        assert things.running["session_id"] == chosen
        assert ada.stream(things.waiting).finish().last.data["session_id"] == chosen
        return things

    by_key = [(method, rule) for method, rule in routes if not rule.startswith(BY_TOKEN)]
    for method, rule, things in with_belongings(by_key, make):
        with things.aim(ada, method, rule) as response:
            if not response.headers.get("Content-Type", "").startswith("text/event-stream"):
                assert f"{chosen}~" not in response.text and "first user" not in response.text, rule
                assert "Session not found" not in response.text, rule

    assert [text for _, text in first.history(chosen)] == ["the first user's words"] * 2


def test_a_stream_id_grants_reading_that_one_stream_and_nothing_more(keyed, ada, routes):
    things = Belongings(keyed, ada)
    with keyed.stream(things.running, 0) as stream:
        stream.until("permission-request")
        assert stream.text == SECRET
        assert answering(things, Client(keyed.url, things.running["stream_id"]), routes) == {*PUBLIC, STREAM}
        assert keyed.stream({"stream_id": things.session_id}).finish().events == ["error"]
        assert ada.respond(things.running, "call", False).ok
        assert stream.finish().text == f"{SECRET}refused "
    assert things.waiting["stream_id"] not in str(stream.frames)


def test_a_session_token_opens_only_its_own_routes(keyed, ada, routes):
    things, other = Belongings(keyed, ada), Belongings(keyed, ada)
    browser = Client(keyed.url, other.token)
    own = [(method, rule) for method, rule in routes if rule.startswith(BY_TOKEN)]
    assert answering(things, browser, set(routes) - set(own)) == {*PUBLIC, STREAM}
    for method, rule in own:
        with things.aim(browser, method, rule) as response:
            assert response.status_code == 403


def test_in_local_mode_three_protocols_still_need_a_key_and_a_stranger_gets_only_the_public_routes(
    server, routes
):
    stranger = Client(server.url, headers={"X-Forwarded-For": "203.0.113.9"})
    for method, rule in routes:
        path = re.sub(r"<.*?>", "x", rule)
        if rule.startswith(("/api/v1/", "/v1/chat/sessions")):
            assert server.request(method, path).status_code == 401, rule
        assert (stranger.request(method, path).status_code in (401, 403)) == (rule not in PUBLIC), rule
