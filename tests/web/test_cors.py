"""Which pages a browser may call the server from."""

import pytest

from tests.support.server import Server

ALLOWED = "https://app.example.com"
FOREIGN = [
    "https://example.net",
    "http://app.example.com",
    "https://app.example.com:8443",
    "https://app.example.com.example.net",
    "http://127.0.0.1:1",
    "null",
    "",
]


@pytest.fixture(scope="module")
def ada(tmp_path_factory):
    origins = {"ALLOWED_ORIGINS": "HTTPS://App.Example.com:443/, http://localhost:3000"}
    with Server(tmp_path_factory.mktemp("cors"), env=origins) as server:
        yield server.user("ada", "--rpm", "1000")


def preflight(client, path, origin):
    asking = {
        "Access-Control-Request-Method": "POST",
        "Access-Control-Request-Headers": "authorization,x-own",
    }
    return client.request("OPTIONS", path, headers={"Origin": origin, "Authorization": None, **asking})


def names(header):
    return {name.strip().lower() for name in header.split(",")}


@pytest.mark.parametrize("origin", FOREIGN)
def test_a_foreign_page_is_refused_in_every_mode_and_told_the_setting(server, ada, origin):
    for client in (server, ada):
        headers = {"Origin": origin, "Content-Type": "text/plain"}  # which a browser sends without asking
        posted = client.post("/api/chat/prompt", {"text": "hi", "session_id": "forged"}, headers=headers)
        for response in (posted, preflight(client, "/api/chat/prompt", origin)):
            assert response.status_code == 403
            assert "ALLOWED_ORIGINS" in response.json()["detail"]
            assert "Access-Control-Allow-Origin" not in response.headers
        assert client.history("forged") == []


def test_another_site_may_link_here_but_not_embed_an_answer(server):
    def fetch(site, mode):
        return server.get("/api/sessions", headers={"Sec-Fetch-Site": site, "Sec-Fetch-Mode": mode})

    assert fetch("cross-site", "navigate").ok
    assert fetch("same-origin", "cors").ok
    for response in (fetch("cross-site", "no-cors"), fetch("same-site", "no-cors")):
        assert response.status_code == 403
        assert "ALLOWED_ORIGINS" in response.json()["detail"]


def test_our_own_page_needs_no_setting_even_where_a_proxy_ended_tls(server, ada):
    assert server.get("/api/sessions", headers={"Origin": server.url}).ok
    assert ada.get(
        "/api/sessions", headers={"Origin": "https://chat.example.com", "Host": "chat.example.com"}
    ).ok


@pytest.mark.parametrize("origin", [ALLOWED, "http://localhost:3000"])
def test_a_preflight_needs_no_key_and_allows_the_paths_methods(ada, origin):
    response = preflight(ada, "/api/sessions/any", origin)
    assert (response.status_code, response.content) == (204, b"")
    assert response.headers["Access-Control-Allow-Origin"] == origin
    assert names(response.headers["Access-Control-Allow-Methods"]) >= {"get", "patch", "delete"}
    assert names(response.headers["Access-Control-Allow-Headers"]) == {"authorization", "x-own"}


def test_an_allowed_page_can_read_answers_streams_and_errors(ada):
    page = {"Origin": ALLOWED}
    accepted = ada.post("/api/chat/prompt", {"text": "hi"}, headers=page)
    answers = [
        accepted,
        ada.get(f"/api/chat/stream/{accepted.json()['stream_id']}", headers=page),
        ada.post("/api/chat/prompt", {"text": 1}, headers=page),
        ada.get("/api/sessions", headers=page | {"Authorization": None}),
        ada.get("/nowhere", headers=page),
        ada.request("PUT", "/api/chat/prompt", headers=page),
    ]
    assert [answer.status_code for answer in answers] == [200, 200, 400, 401, 404, 405]
    for answer in answers:
        assert answer.headers["Access-Control-Allow-Origin"] == ALLOWED
        assert answer.headers["Access-Control-Allow-Credentials"] == "true"
        assert answer.headers["Vary"] == "Origin"
    limits = {name.lower() for name in accepted.headers if name.startswith("X-RateLimit")}
    assert len(limits) == 3
    assert names(accepted.headers["Access-Control-Expose-Headers"]) >= {*limits, "retry-after"}


def test_a_star_allows_any_page_with_a_key_but_never_its_cookies(serve):
    ada = serve(allowed_origins=["*"]).user("ada")
    response = ada.get("/api/sessions", headers={"Origin": "https://example.net"})
    assert (response.status_code, response.headers["Access-Control-Allow-Origin"]) == (200, "*")
    assert "Access-Control-Allow-Credentials" not in response.headers
