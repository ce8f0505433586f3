"""`deploy/nginx.conf` in a real nginx, over TLS, with only its ports and paths changed."""

import subprocess
from contextlib import contextmanager, suppress

import pytest
import requests

from tests.support.client import Client, wait_for
from tests.support.install import require
from tests.support.ports import free_port
from tests.support.scripted import counted, script
from tests.support.server import ROOT, Server

#: Reserved for documentation. nginx is told to take it for the peer; no packet leaves loopback.
FROM_OUTSIDE = {"X-Test-Peer": "203.0.113.9"}
#: What nginx does unasked before 1.29.7.
OLD_DEFAULTS = "proxy_http_version 1.0; proxy_set_header Connection close;"

MAIN = """
daemon off;
master_process off;
pid nginx.pid;
events {}
http {
    access_log off;
    client_body_temp_path body;
    proxy_temp_path proxy;
    fastcgi_temp_path fastcgi;
    uwsgi_temp_path uwsgi;
    scgi_temp_path scgi;
    gzip on;
    sendfile on;
    tcp_nopush on;
    set_real_ip_from 127.0.0.1;
    real_ip_header X-Test-Peer;
    include site.conf;
}
"""


class Secure(Client):
    def __init__(self, port, folder, key=None, headers=None):
        super().__init__(f"https://127.0.0.1:{port}", key, headers)
        self.port = port
        self.folder = folder

    def request(self, *arguments, **options):
        return super().request(*arguments, verify=self.folder / "fullchain.pem", **options)

    def outsider(self, key=None):
        return Secure(self.port, self.folder, key, FROM_OUTSIDE | {"Host": "chat.example.com"})

    @property
    def logs(self):
        return "".join(path.read_text() for path in self.folder.glob("*.log"))


@contextmanager
def nginx(folder, site, client):
    (folder / "site.conf").write_text(site)
    (folder / "nginx.conf").write_text(MAIN)

    def answers():
        assert process.poll() is None, (folder / "main.log").read_text()
        with suppress(requests.ConnectionError):
            return client.get("/health").status_code

    command = [require("nginx"), "-p", folder, "-c", "nginx.conf", "-e", "main.log"]
    with subprocess.Popen(command, env={}) as process:
        try:
            wait_for(answers)
            yield client
        finally:
            process.kill()


def our_site(folder, upstream_port):
    certificate = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test"
    certificate += " -addext subjectAltName=IP:127.0.0.1 -keyout privkey.pem -out fullchain.pem"
    subprocess.run([require("openssl"), *certificate.split()], cwd=folder, check=True, capture_output=True)
    site, port = (ROOT / "deploy/nginx.conf").read_text(), free_port()
    for theirs, ours in {
        "127.0.0.1:5002": f"127.0.0.1:{upstream_port}",
        "listen 80": f"listen 127.0.0.1:{free_port()}",
        "listen 443": f"listen 127.0.0.1:{port}",
        "/etc/letsencrypt/live/chat.example.com": str(folder),
        "/var/log/nginx": str(folder),
    }.items():
        assert theirs in site
        site = site.replace(theirs, ours)
    return nginx(folder, site, Secure(port, folder))


@pytest.fixture(scope="module")
def ada(tmp_path_factory):
    folder = tmp_path_factory.mktemp("nginx")
    with (
        Server(folder / "server", workers=2, heartbeat_seconds=0.2) as server,
        our_site(folder, server.port) as site,
    ):
        yield site.outsider(server.user("ada").key)


def test_a_token_and_then_heartbeats_arrive_while_the_turn_waits(ada, tmp_path):
    with ada.start(script("first ", ["wait_for", str(tmp_path / "go")], "second")) as stream:
        assert stream.until("text-delta").data["text"] == "first "
        stream.until("heartbeat")
        stream.until("heartbeat")
        assert stream.text == "first "
        (tmp_path / "go").touch()
        assert (stream.finish().text, stream.last.event) == ("first second", "done")


def test_a_reader_that_keeps_dropping_resumes_with_every_delta_once(ada):
    ids, text, cursor = ada.prompt(script(["count", 200, 0.005])), "", 0
    for _ in range(5):
        with ada.stream(ids, cursor) as stream:
            for _ in range(20):
                stream.until("text-delta")
        text, cursor = text + stream.text, stream.cursor
    assert text + ada.stream(ids, cursor).finish().text == counted(200)


def test_hanging_up_reaches_turnwire(ada):
    """OpenAI's clients stop a reply that way."""
    request = {
        "model": "scripted",
        "stream": True,
        "messages": [{"role": "user", "content": script("hi", ["sleep", 300])}],
    }
    with ada.sse("POST", "/v1/chat/completions", request) as stream:
        next(stream)
        assert ada.get("/api/chat/active").json()
    wait_for(lambda: ada.get("/api/chat/active").json() == [])


def test_the_longest_prompt_passes(ada):
    text = "é" * 1_000_000  # sent as six bytes each
    assert ada.turn(text).text == text


def test_a_refusal_gets_through_while_a_large_body_is_still_on_its_way(ada):
    for _ in range(10):
        for client, status in ((ada, 413), (ada.outsider(), 401)):
            assert client.post("/api/chat/prompt", data=b"x" * 9 * 2**20).status_code == status


def test_the_sites_own_pages_are_not_taken_for_foreign_ones(ada):
    assert ada.get("/api/sessions", headers={"Origin": "https://chat.example.com"}).ok
    assert ada.get("/api/sessions", headers={"Origin": "https://example.net"}).status_code == 403


def test_the_logs_hold_no_stream_id_or_query_even_when_turnwire_is_away(serve, tmp_path):
    server = serve()
    with our_site(tmp_path, server.port) as site:
        stream_id = site.turn("hello").ids["stream_id"]
        server.stop()
        for path in (f"/api/chat/stream/{stream_id}?last_event_id=1", "/api/sessions/search?q=confidential"):
            assert site.get(path).status_code == 502
        wait_for(lambda: '"GET /api/sessions/search" 502' in site.logs)
    assert f'"GET /api/chat/stream/{stream_id[:8]}..." 200' in site.logs
    assert stream_id[9:] not in site.logs
    assert "confidential" not in site.logs


def test_the_site_does_not_open_local_mode_to_the_world(server, tmp_path):
    posing = {
        "Host": "localhost",
        "X-Forwarded-For": "127.0.0.1",
        "X-Real-IP": "127.0.0.1",
        "Forwarded": "for=::1",
    }
    with our_site(tmp_path, server.port) as site:
        assert site.get("/api/sessions").status_code == 200
        for headers in ({}, {"Host": "localhost"}, posing):
            response = site.outsider().get("/api/sessions", headers=headers)
            assert response.status_code == 403
            assert "turnwire keys create" in response.json()["detail"]


def test_nor_does_a_bare_proxy_pass(server, tmp_path):
    port = free_port()
    location = f"proxy_pass {server.url}; {OLD_DEFAULTS}"
    site = f"server {{ listen 127.0.0.1:{port}; location / {{ {location} }} }}"
    with nginx(tmp_path, site, Client(f"http://127.0.0.1:{port}", headers=FROM_OUTSIDE)) as outsider:
        response = outsider.get("/api/sessions")
    assert response.status_code == 403
    assert "X-Forwarded-For" in response.json()["detail"]
