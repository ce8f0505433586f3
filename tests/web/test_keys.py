"""`turnwire keys`, beside a running server."""

import re
import sqlite3
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from tests.support.client import Client, wait_for
from tests.support.server import Server
from turnwire.engine.users import keys as keys_module
from turnwire.engine.users.keys import LOCAL, Caller, Keys


@pytest.fixture(scope="module")
def keyed(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("keyed"), workers=2) as server:
        server.user("first")
        yield server


def statuses(client):
    """Of enough requests that each worker is likely to answer some."""
    with ThreadPoolExecutor(8) as pool:
        return set(pool.map(lambda _: client.get("/api/sessions").status_code, range(24)))


def listed(server, name):
    rows = [line.split() for line in server.cli("keys", "list").stdout.splitlines()]
    return [
        dict(zip(["id", "name", "plan", "rpm", "agents"], row, strict=False), status=row[-1])
        for row in rows
        if row[1] == name
    ]


def test_the_first_key_ends_local_mode_at_once_and_for_good(serve):
    server = serve(workers=2)
    assert "local mode" in server.cli("keys", "list").stderr
    assert statuses(server) == {200}

    created = server.cli("keys", "create", "ada")
    ada = Client(server.url, created.stdout.strip())
    assert re.fullmatch(r"clw_[A-Za-z0-9]{32}\n", created.stdout)
    assert "Local mode is over" in created.stderr
    assert (statuses(server), statuses(ada)) == ({401}, {200})

    assert server.cli("keys", "revoke", "ada").returncode == 0
    assert statuses(server) == statuses(ada) == {401}
    server.restart()
    assert statuses(server) == statuses(ada) == {401}


def test_a_key_named_local_keeps_the_sessions_of_local_mode(serve):
    server = serve()
    session_id = server.turn("from before").session_id
    assert server.user("local").history(session_id)[0] == ("user", "from before")
    assert server.user("ada").history(session_id) == []


def test_a_key_is_listed_by_its_first_characters_and_stored_nowhere(keyed):
    key = keyed.user("grace", "--plan", "ULTRA", "--rpm", "7", "--agent", "Demo", "--agent", "scripted").key
    assert listed(keyed, "grace") == [
        {
            "id": key[:12],
            "name": "grace",
            "plan": "ultra",
            "rpm": "7",
            "agents": "demo,scripted",
            "status": "active",
        }
    ]
    with closing(sqlite3.connect(keyed.database)) as database:
        dump = "\n".join(database.iterdump())
    assert key[:12] in dump
    assert key[12:] not in dump


def test_a_key_is_taken_in_either_header_however_it_is_cased(keyed):
    key = keyed.user("linus").key
    for headers in ({"Authorization": f"bearer   {key} "}, {"X-API-Key": key}, {"x-api-key": f"{key} "}):
        assert keyed.get("/api/sessions", headers=headers).status_code == 200


def test_anything_but_the_whole_key_is_refused(keyed):
    key = keyed.user("margaret").key
    for wrong in (key[:12], key[:-1], key + "x", key[:12] + key[12:].swapcase(), "é" * 36, "' OR 1=1 --"):
        response = Client(keyed.url, wrong).get("/api/sessions")
        assert (response.status_code, response.json()) == (
            401,
            {"detail": "The API key is unknown or revoked"},
        )
    for response in (
        keyed.get("/api/sessions", headers={"Authorization": f"Basic {key}"}),
        keyed.get(f"/api/sessions?api_key={key}"),
    ):
        assert (response.status_code, response.headers["WWW-Authenticate"]) == (401, "Bearer")
        assert "Authorization: Bearer KEY" in response.json()["detail"]


def test_keys_of_one_name_share_sessions_and_are_revoked_singly_or_together(keyed):
    by_id, by_text, *by_name = clients = [keyed.user("alan") for _ in range(4)]
    session_id = by_id.turn("shared").session_id
    assert by_text.history(session_id)[0] == ("user", "shared")

    def working():
        return [client for client in clients if client.get("/api/sessions").ok]

    assert keyed.cli("keys", "revoke", by_id.key[:12]).stdout == f"Revoked {by_id.key[:12]} (alan)\n"
    assert working() == [by_text, *by_name]
    keyed.cli("keys", "revoke", f" {by_text.key}\r\n")
    assert working() == by_name
    keyed.cli("keys", "revoke", "alan")
    assert working() == []
    assert [row["status"] for row in listed(keyed, "alan")] == ["revoked"] * 4


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (["create", " "], "1 to 128 printable characters"),
        (["create", "a\x1b[2J"], "1 to 128 printable characters"),
        (["create", "x", "--agent", "nobody"], "--agent: unknown agent 'nobody'"),
        (["create", "x", "--rpm", "-1"], "--rpm"),
        (["revoke", "nobody"], "No active key has that name or id"),
    ],
)
def test_a_wrong_command_says_why_and_prints_no_key(keyed, arguments, complaint):
    result = keyed.cli("keys", *arguments)
    assert result.returncode != 0
    assert result.stdout == ""
    assert complaint in result.stderr


def test_a_key_with_a_list_of_agents_sees_and_runs_no_other(keyed):
    session_id = keyed.user("edsger").turn("begun with another key").session_id
    narrow = keyed.user("edsger", "--agent", "demo")
    assert [agent["name"] for agent in narrow.get("/api/chat/agents").json()] == ["demo"]
    assert narrow.turn("tool", agent_name="demo").last.event == "done"

    for fields in ({}, {"agent_name": "scripted"}, {"session_id": session_id}):
        response = narrow.post("/api/chat/prompt", {"text": "hello", **fields})
        assert (response.status_code, response.json()["detail"]) == (
            400,
            "Unknown agent 'scripted'; expected one of demo",
        )
    assert narrow.post("/ask_question", {"project_name": "p", "question": "hello"}).status_code == 403


def test_the_rate_limit_holds_across_workers_and_servers(serve, database_url):
    servers = [serve(workers=2, database_url=database_url), serve(database_url=database_url)]
    key = servers[0].user("ada", "--rpm", "9").key
    clients = [Client(server.url, key) for server in servers]
    began = time.time()
    with ThreadPoolExecutor(12) as pool:
        answers = list(pool.map(lambda n: clients[n % 2].post("/api/chat/prompt", {"text": "hi"}), range(24)))

    granted, refused = ([each for each in answers if each.status_code == status] for status in (200, 429))
    assert sorted(int(each.headers["X-RateLimit-Remaining"]) for each in granted) == list(range(9))
    assert len(refused) == 15
    for each in refused:
        assert (each.headers["X-RateLimit-Limit"], each.headers["X-RateLimit-Remaining"]) == ("9", "0")
        assert began + 60 <= int(each.headers["X-RateLimit-Reset"]) <= time.time() + 61
        assert 1 <= int(each.headers["Retry-After"]) <= 60
        assert "--rpm" in each.json()["detail"]
    assert len(clients[1].get("/api/sessions").json()) == 9


def test_a_spent_key_still_reads_and_stops_its_turn_and_costs_no_other_key(keyed):
    spent, fresh = keyed.user("barbara", "--rpm", "1"), keyed.user("barbara", "--rpm", "1")
    with spent.start('[["sleep", 60]]') as stream:
        assert spent.post("/api/chat/prompt", {"text": "again"}).status_code == 429
        wait_for(lambda: spent.get("/api/chat/active").json())
        spent.cancel(stream.ids)
        assert stream.until("done").data["finish_reason"] == "cancelled"
    assert fresh.turn("mine").text == "mine"


def test_the_minute_slides_and_refused_requests_do_not_count(db, monkeypatch):
    keys = Keys(db)
    caller = keys.identify(keys.create("ada", rpm=2))

    def spend_at(second):
        monkeypatch.setattr(keys_module, "now_ms", lambda: int(second * 1000))
        allowance = keys.spend(caller)
        return allowance.granted, allowance.reset_in

    assert [spend_at(second) for second in (1000, 1030, 1045, 1059.9, 1060, 1061, 1090)] == [
        (True, 60),
        (True, 30),
        (False, 15),
        (False, 1),
        (True, 30),
        (False, 29),
        (True, 30),
    ]


def test_a_caller_is_admitted_no_longer_than_its_key_or_local_mode_lasts(db):
    keys = Keys(db)
    assert keys.still_admit(LOCAL)
    ada = keys.identify(keys.create("ada"))
    assert (keys.still_admit(LOCAL), keys.still_admit(ada)) == (False, True)
    keys.revoke("ada")
    assert (keys.still_admit(ada), keys.still_admit(Caller("a user of the host's"))) == (False, True)
