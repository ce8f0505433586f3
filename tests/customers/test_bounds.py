"""What one customer can make the server hold, in memory or on disk, has a bound."""

import socket
import sqlite3
from contextlib import ExitStack, closing, suppress

import pytest
import requests

from tests.customers.rig import WIDE_OPEN, on_model
from tests.support.client import wait_for
from tests.support.conversation import CONVERSATIONS, Conversation
from tests.support.scripted import script
from turnwire import store

MiB = 2**20


def bytes_in_use(server):
    with closing(sqlite3.connect(server.database)) as db:
        pages, free, size = (
            db.execute(f"PRAGMA {name}").fetchone()[0]
            for name in ("page_count", "freelist_count", "page_size")
        )
    return (pages - free) * size


def test_prompts_of_control_characters_stop_at_the_default_bound_and_deleting_makes_room(build, model):
    server = build({"support": on_model(model)}, user_rpm=0).launch()
    ada, prompt = server.customer("ada"), {"text": "\1" * 1_000_000}

    for _ in range(90):
        if not (reply := ada.post("/api/chat/prompt", prompt)).ok:
            break
        session_id = ada.stream(reply.json()).finish().session_id

    assert (reply.status_code, reply.json().get("code")) == (400, "history_full")
    assert bytes_in_use(server) < 80 * MiB
    assert server.customer("bob").post("/api/chat/prompt", prompt).ok
    assert ada.request("DELETE", f"/api/sessions/{session_id}").ok
    assert ada.post("/api/chat/prompt", prompt).ok


def bring(user, words):
    messages = [{"role": "assistant", "content": words}, {"role": "user", "content": "Hi"}]
    return user.post("/v1/chat/completions", {"model": "help", "messages": messages})


def inject(user, words):
    listed = user.get(CONVERSATIONS).json()["conversations"]
    return user.post("/api/chat/messages/inject", {"conversation_id": listed[0]["id"], "content": words})


def set_metadata(user, words):
    if not (reply := user.post(CONVERSATIONS, {})).ok:
        return reply
    return user.request("PUT", f"{CONVERSATIONS}/{reply.json()['id']}", {"metadata": {"note": words}})


def leave_pending(user, words):
    user.get("/api/v1/chat/help/pending")
    return user.post("/api/v1/chat/help/pending", {"content": words})


def test_every_way_of_storing_meets_the_bound(build, database_url):
    server = build(max_stored_bytes_per_user=200_000, database_url=database_url, **WIDE_OPEN).launch()
    for send, tries in [(bring, 6), (inject, 6), (set_metadata, 12), (leave_pending, 6)]:
        user = server.customer(send.__name__)
        user.request("PATCH", f"{Conversation(user, 'help').path}/mode", {"mode": "human"})

        replies = [send(user, "x" * 20_000) for _ in range(tries)]

        assert replies[0].ok and "(max_stored_bytes_per_user)" in replies[-1].text, send.__name__
    assert not all(server.customer("maker").post(CONVERSATIONS, {}).ok for _ in range(60))


def test_a_prompt_that_is_withdrawn_from_the_queue_leaves_no_copy(build, gate):
    server = build(**WIDE_OPEN).launch()
    ada = server.customer("ada")
    with ada.start(gate.between()) as running:
        for _ in range(10):
            ada.cancel(ada.prompt("x" * 1_000_000, session_id=running.session_id))

        assert bytes_in_use(server) < 3 * MiB


def test_uploading_and_deleting_in_a_loop_stays_within_the_quota(build, database_url):
    server = build(max_attachment_bytes_per_user=3 * MiB, database_url=database_url).launch()
    ada = server.customer("ada")

    for number in range(10):
        file = ada.upload(f"{number}.txt", b"x" * 2 * MiB)
        assert ada.request("DELETE", f"/api/files/{file['file_id']}").ok

    with closing(store.connect(database_url)) as db:
        assert db.run("SELECT count(*) FROM attachments") == [(1,)]


@pytest.mark.parametrize("path", ["/api/messages/{}", "/api/v1/conversations/{}/messages"])
def test_unread_pages_of_large_messages_hold_little_memory(build, path):
    server = build(**WIDE_OPEN).launch()
    ada = server.customer("ada")
    conversation = Conversation(ada, "help")
    for _ in range(25):
        assert conversation.act("inject", content="x" * 1_000_000).ok
    server.cap_memory(150 * MiB)

    with ExitStack() as stack:
        for _ in range(12):
            assert leave_unread(stack, server, path.format(conversation.id)) == 200

        assert server.customer("bob").turn(script("well")).text == "well"


def leave_unread(stack, server, path):
    """Returns the response's status, and reads no further."""
    reader = stack.enter_context(socket.socket())
    reader.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
    reader.connect(("127.0.0.1", server.port))
    reader.sendall(f'GET {path} HTTP/1.1\r\nHost: a\r\nX-User: "ada"\r\n\r\n'.encode())
    return int(reader.recv(12)[-3:])


@pytest.mark.parametrize("opening", ["", "x" * 200_000], ids=["at once", "after the status"])
@pytest.mark.parametrize("path", ["/api/messages/{}", "/api/chat/sessions/{}/stream"])
def test_many_unread_messages_that_are_long_as_json_stay_within_their_users_share(build, path, opening):
    server = build(**WIDE_OPEN).launch()
    ada, bob = server.customer("ada"), server.customer("bob")
    hers, his = Conversation(ada, "help"), Conversation(bob, "help")
    for conversation in hers, his:
        for content in filter(None, (opening, "\1" * 1_000_000)):
            assert conversation.act("inject", content=content).ok
    server.cap_memory(250 * MiB)

    with ExitStack() as stack:
        statuses = {leave_unread(stack, server, path.format(hers.id)) for _ in range(40)}

        assert statuses <= {200, 429}
        assert len(bob.get(f"/api/messages/{his.id}").content) > 6_000_000
        assert "MemoryError" not in server.log

    wait_for(lambda: is_sent_whole(ada, f"/api/messages/{hers.id}"))


def is_sent_whole(user, path):
    with suppress(requests.RequestException):
        return user.get(path).ok


@pytest.mark.parametrize("count", [300, 3000])
def test_many_brought_messages_that_name_one_file_hold_little_memory(build, model, count):
    server = build({"support": on_model(model, history_limit=5000)}, **WIDE_OPEN).launch()
    ada = server.customer("ada")
    file = {"type": "file", "file": {"file_id": ada.upload("log.txt", b"word " * 190_000)["file_id"]}}
    ada.turn("Hi")
    server.cap_memory(120 * MiB)

    messages = [{"role": "user", "content": [file]}] * count
    reply = ada.post("/v1/chat/completions", {"model": "support", "messages": messages})

    assert reply.json()["choices"][0]["message"]["content"] == "OK"
    assert 950_000 < len(model.requests[-1].text) < 6 * MiB


def test_a_turn_in_a_session_of_huge_messages_holds_only_the_newest(build, model):
    server = build({"support": on_model(model)}, **WIDE_OPEN).launch()
    conversation = Conversation(server.customer("ada"), "support")
    for number in range(30):
        assert conversation.act("inject", content=f"<{number}>".ljust(1_000_000, "x")).ok

    assert conversation.say("Hi").last.event == "done"

    assert ["<0>" in model.requests[-1].text, "<29>" in model.requests[-1].text] == [False, True]


def test_brought_messages_that_name_too_many_files_are_refused(ada):
    files = [
        {"type": "file", "file": {"file_id": ada.upload(f"{n}.txt", b"Hi")["file_id"]}} for n in range(10)
    ]
    messages = [{"role": "user", "content": files}] * 420

    reply = ada.post("/v1/chat/completions", {"model": "help", "messages": messages})

    assert (reply.status_code, "at most 4,096 files" in reply.text) == (400, True)
