"""Nothing that began for one session reaches another that gets its id."""

import json
import socket
from http.client import HTTPConnection

import pytest

from tests.support.conversation import Conversation
from tests.support.scripted import script


@pytest.fixture
def server(serve, database_url):
    return serve(database_url=database_url)


def fill(user, session_id, word):
    """106 messages, which are too many for the sockets' buffers."""
    ui = [{"role": "user", "parts": [{"type": "text", "text": word * 25_000}]} for _ in range(104)]
    last = {"role": "user", "parts": [{"type": "text", "text": word}]}
    assert user.post("/ai-sdk/chat", {"id": session_id, "messages": [*ui, last]}).ok


def begin_reading(server, user, path):
    connection = HTTPConnection("127.0.0.1", server.port)
    connection.sock = socket.socket()
    connection.sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
    connection.sock.connect(("127.0.0.1", server.port))
    connection.request("GET", path, headers=user.headers | {"Connection": "close"})
    return connection.getresponse()


@pytest.mark.parametrize("successor", ["bob", "ada"])
def test_a_page_that_is_read_slowly_never_goes_on_in_the_next_session_with_its_id(server, successor):
    ada, other = server.user("ada"), server.user(successor)
    fill(ada, "chat", "old")

    with begin_reading(server, ada, "/api/messages/chat?limit=200") as page:
        assert ada.request("DELETE", "/api/sessions/chat").ok
        fill(other, "chat", "NEW")
        read = page.read()

    assert (b"old" in read, b"NEW" in read) == (True, False)
    assert len(json.loads(read)["messages"]) < 106 == len(other.messages("chat"))


def test_a_page_that_is_read_slowly_ends_where_its_history_was_cut(server):
    ada = server.user("ada")
    fill(ada, "chat", "old")

    with begin_reading(server, ada, "/api/messages/chat?limit=200") as page:
        assert ada.post("/api/chat/messages/truncate", {"conversation_id": "chat", "count": 2}).ok
        ada.turn("NEW", session_id="chat")

        assert b"NEW" not in page.read()


def test_no_two_sessions_ever_have_one_key_though_clients_keep_their_ids(server):
    ada, bob = server.user("ada"), server.user("bob")
    minted, keys = Conversation(ada).id, []
    assert ada.request("DELETE", f"/api/sessions/{minted}").ok

    for user, session_id in [(ada, "chat"), (bob, "chat"), (ada, "chat"), (bob, minted)]:
        stream = user.turn(script(["key"]), session_id=session_id)
        assert stream.session_id == user.get(f"/api/sessions/{stream.text}").json()["id"] == session_id
        assert user.request("DELETE", f"/api/sessions/{session_id}").ok
        keys.append(stream.text)

    assert (keys[0], len({*keys, minted})) == ("chat", 5)
