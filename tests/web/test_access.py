"""Local mode: no key is needed, and nobody but this machine's user gets in."""

import socket

import pytest

from tests.support.server import GUNICORN, Server

#: Reserved for documentation. They are only ever named in a header, never connected to.
STRANGERS = ("203.0.113.9", "2001:db8::9")

THROUGH_A_PROXY = [
    {"X-Forwarded-For": "203.0.113.9"},
    {"X-Forwarded-For": "127.0.0.1, 203.0.113.9"},
    {"X-Forwarded-For": "203.0.113.9, 127.0.0.1"},
    {"X-Forwarded-For": "unknown"},
    {"X-Forwarded-For": ""},
    {"X-Forwarded-For": "127.0.0.1", "X-Real-IP": "2001:db8::9"},
    {"Forwarded": 'for=127.0.0.1, proto=https; For="[2001:db8::9]:4711"'},
    {"Forwarded": "for=_hidden"},
]
BY_ANOTHER_NAME = [
    {"Host": "example.com"},
    {"Host": "localhost.example.com:5002"},
    {"Host": "127.0.0.1.example.com"},
    {"Host": "notlocalhost"},
    {"Host": "0.0.0.0:5002"},
    {"Host": "[::1"},
    {"X-Forwarded-Host": "example.com"},
    {"Forwarded": "for=127.0.0.1;host=example.com"},
]
FROM_HERE = [
    {"Host": "localhost"},
    {"Host": "LocalHost.:5002"},
    {"Host": "app.localhost:5002"},
    {"Host": "[::1]:5002"},
    {"X-Forwarded-For": "::1, ::ffff:127.0.0.1, 127.0.0.1:4711", "X-Forwarded-Host": "localhost:5173"},
    {"Forwarded": 'for="[::1]:4711";host=localhost'},
    {"Authorization": "Bearer a-client-that-insists-on-a-key"},
]


def raw_status(server, *lines):
    with socket.create_connection(("127.0.0.1", server.port), timeout=60) as connection:
        connection.sendall("".join(f"{line}\r\n" for line in (*lines, "")).encode())
        with connection.makefile("rb") as answer:
            return int(answer.readline().split()[1])


@pytest.mark.parametrize("headers", FROM_HERE, ids=str)
def test_this_machine_needs_no_key(server, headers):
    assert server.get("/api/sessions", headers=headers).status_code == 200


@pytest.mark.parametrize("headers", THROUGH_A_PROXY + BY_ANOTHER_NAME, ids=str)
def test_any_other_caller_or_host_is_told_how_to_get_a_key(server, headers):
    stream_id = server.turn("private").ids["stream_id"]
    for response in (
        server.post("/api/chat/prompt", {"text": "hi", "session_id": "let-in"}, headers=headers),
        server.get(f"/api/chat/stream/{stream_id}", headers=headers),
    ):
        assert response.status_code == 403
        assert "turnwire keys create NAME" in response.json()["detail"]
    assert server.history("let-in") == []
    assert server.get("/health", headers=headers).status_code == 200


def test_a_forwarded_address_counts_in_whichever_line_it_stands(server):
    request = ["GET /api/sessions HTTP/1.1", "Host: localhost"]
    lines = ["X-Forwarded-For: 127.0.0.1", "X-Forwarded-For: 203.0.113.9"]
    assert raw_status(server, *request, *lines) == raw_status(server, *request, *reversed(lines)) == 403


def test_a_plain_old_client_is_not_taken_for_a_proxy(server):
    assert raw_status(server, "GET /api/sessions HTTP/1.0") == 200


def test_a_peer_on_another_machine_needs_a_key_whatever_it_claims(tmp_path):
    """gunicorn takes the peer's address from a PROXY line, so that no packet has to leave loopback."""

    class BehindProxyProtocol(Server):
        def _healthy(self):
            return "Booting worker" in self.log

    with BehindProxyProtocol(tmp_path, command=[*GUNICORN, "--proxy-protocol", "v1"]) as server:

        def status(peer, *headers):
            line = f"PROXY TCP6 {peer} ::1 4711 80" if ":" in peer else f"PROXY TCP4 {peer} 127.0.0.1 4711 80"
            return raw_status(server, line, "GET /api/sessions HTTP/1.1", "Host: localhost", *headers)

        assert [status(peer) for peer in ("127.0.0.1", "::1")] == [200, 200]
        assert [status(peer, "X-Forwarded-For: 127.0.0.1") for peer in STRANGERS] == [403, 403]
        key = server.user("ada").key
        assert [status(peer) for peer in STRANGERS] == [401, 401]
        assert [status(peer, f"X-API-Key: {key}") for peer in STRANGERS] == [200, 200]


def test_a_key_lifts_the_rules_on_proxies_and_hosts(serve):
    ada = serve().user("ada")
    for headers in THROUGH_A_PROXY + BY_ANOTHER_NAME:
        assert ada.get("/api/sessions", headers=headers).status_code == 200, headers
