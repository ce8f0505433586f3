"""No request can cost more than its limits allow, however it is built and however much is stored."""

import json
import random
import sqlite3
from contextlib import closing
from itertools import product

from tests.support.client import Client
from tests.support.records import add_session
from turnwire import create_app, store
from turnwire.web.routing import Protocol

COMPLETIONS = "/v1/chat/completions"
HI = {"role": "user", "content": "Hi"}
MiB = 2**20


def unlimited(schema, place):
    """The places in a JSON Schema where a string or a list can have any length."""
    if isinstance(schema, dict):
        limit = {"string": "maxLength", "array": "maxItems"}.get(str(schema.get("type")))
        if limit and not schema.keys() & {limit, "enum", "const"}:
            yield place
    members = (
        schema.items() if isinstance(schema, dict) else enumerate(schema) if isinstance(schema, list) else ()
    )
    for name, member in members:
        yield from unlimited(member, f"{place}.{name}")


def test_every_string_and_list_in_every_request_model_has_a_limit(tmp_path):
    protocols = [each for each in create_app(home=tmp_path).blueprints.values() if isinstance(each, Protocol)]
    models = {model for each in protocols for op in each.operations for model in (op.body, op.query) if model}

    assert len(models) > 25
    assert [place for model in models for place in unlimited(model.model_json_schema(), model.__name__)] == []


def completion(*messages):
    return COMPLETIONS, {"model": "scripted", "messages": [*messages, HI]}


def test_input_past_a_limit_is_refused_by_name_within_a_little_memory(serve):
    server = serve()
    server.turn("Hi")
    server.cap_memory(120 * MiB)
    refusals = [
        ("/api/chat/prompt", {"text": "Hi", "workspace": "/a" * 100_000}, "at most 4096 characters"),
        ("/api/chat/prompt", {"text": "Hi", "junk": [{}] * 2_000_000}, "max_json_values"),
        ("/api/chat/prompt", {"text": "Hi", "junk": ["ab"] * 1_200_000}, "max_json_values"),
        (*completion({"role": "user", "content": [1] * 500_000}), "max_json_values"),
        (*completion({"role": "user", "content": [1] * 99_000}), "messages.0.content"),
        (*completion(*[{"role": "user", "content": [{}] * 20}] * 2000), "messages.0.content"),
        (*completion({"role": "user", "content": "x" * 1_000_001}), "max_prompt_characters"),
    ]
    for path, body, cause in refusals:
        response = server.post(path, body)
        assert (response.status_code, cause in response.text) == (400, True), response.text[:500]
        assert len(response.text) < 2000
    assert server.turn("still here").text == "still here"


def fill(server, session_id, roles, text):
    """Store a message for each role. `text` gives the JSON of its parts."""
    rows = [(f"m{at}", session_id, at, role, text(at)) for at, role in enumerate(roles)]
    with closing(sqlite3.connect(server.database, timeout=30)) as db, db:
        db.execute("DELETE FROM messages WHERE session_id = ?", [session_id])
        db.executemany(
            "INSERT INTO messages (id, session_id, position, role, parts, created_at, details, state, search)"
            " VALUES (?, ?, ?, ?, ?, 1, '{}', '{}', '')",
            rows,
        )
        db.execute("UPDATE sessions SET message_count = ? WHERE id = ?", [len(rows), session_id])


def test_a_page_reads_only_its_own_messages_in_every_protocol(serve):
    """The other messages cannot be parsed, so a route that loads one fails."""
    server = serve()
    user = server.user("ada")
    opened = user.post("/v1/chat/sessions", {"agent_id": "scripted"}).json()
    session_id, browser = opened["conversation_id"], Client(server.url, opened["session_token"])
    roles = random.Random(0).choices(["user", "assistant", "system"], [4, 4, 1], k=330)
    spoken = [at for at, role in enumerate(roles) if role != "system"]

    routes = [
        (user, f"/api/messages/{session_id}", range(330)),
        (user, f"/api/v1/conversations/{session_id}/messages", range(330)),
        (browser, f"/v1/chat/sessions/{session_id}/messages", spoken),
    ]
    for (client, path, positions), offset in product(routes, [0, 150, 280]):
        page = positions[offset : offset + 20]
        near = range(page[0] - 5, page[-1] + 6)
        fill(server, session_id, roles, lambda at, near=near: f'["<{at}>"]' if at in near else "broken")
        text = client.get(f"{path}?limit=20&offset={offset}").text
        assert [at for at in range(330) if f"<{at}>" in text] == list(page), (path, offset)


def test_a_history_larger_than_memory_is_sent_whole(serve):
    server = serve()
    user = server.user("ada")
    user.post("/api/v1/chat/scripted", {"message": "Hi"})
    [session_id] = [session["id"] for session in user.get("/api/sessions").json()]
    fill(server, session_id, ["user"] * 2500, lambda at: json.dumps([f"{at:020000}"]))
    server.cap_memory(40 * MiB)

    for path in ("/api/v1/chat/scripted/history", f"/api/chat/conversations/{session_id}"):
        assert [int(each["content"][-4:]) for each in user.get(path).json()["messages"]] == list(range(2500))
    assert len(user.messages(session_id)) == 2500


def test_a_long_list_of_sessions_has_each_one_once_and_in_order(serve):
    server = serve()
    with closing(store.connect(f"sqlite:///{server.database}")) as db:
        ids = [
            add_session(db, id=f"{n:03}", owner="local", title="Hi", updated_at=n // 7).id for n in range(250)
        ]

    assert [each["id"] for each in server.get("/api/sessions?limit=230&offset=5").json()] == ids[::-1][5:235]
    found = server.get("/api/sessions/search?q=hi&limit=999&offset=3").json()
    assert [each["session"]["id"] for each in found] == ids[::-1][3:]


def test_a_file_of_millions_of_escapes_is_decoded_within_a_little_memory(serve):
    server = serve()
    server.turn("Hi")
    server.cap_memory(200 * MiB)
    file = {"type": "file", "url": "data:," + "%41" * 2_000_000}

    assert server.post("/ai-sdk/chat", {"id": "c", "messages": [{"role": "user", "parts": [file]}]}).ok

    [stored] = server.messages("c")[0]["parts"]
    assert server.get(f"/api/files/{stored['data']['file_id']}").content == b"A" * 2_000_000
