"""A filesystem that is really full: `/health` says so, and deleting makes room that the server can use."""

import ctypes
import errno
import os
import random
import subprocess
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

import psycopg
import pytest

from tests.support import install
from tests.support.client import Client, wait_for
from tests.support.postgres import Postgres
from tests.support.scripted import script
from tests.support.server import BIN, Server
from turnwire import store

CLONE_NEWNS = 0x20000


@pytest.fixture
def small():
    """A filesystem of 48 MiB, which only this process and the programs that it starts from now on can see."""
    if ctypes.CDLL(None).unshare(CLONE_NEWNS):
        install.missing("The right to mount a filesystem", "tests/isolated pytest")
    subprocess.run(["mount", "--make-rprivate", "/"], check=True)
    with TemporaryDirectory() as folder:  # PostgreSQL's account cannot reach pytest's folders
        subprocess.run(["mount", "-t", "tmpfs", "-o", "size=48m", "small", folder], check=True)
        yield Path(folder)
        subprocess.run(["umount", "--lazy", folder], check=True)


def fill(folder):
    """As another program's log would."""
    with (folder / "filler").open("ab", buffering=0) as filler, pytest.raises(OSError) as refusal:
        while True:
            filler.write(bytes(65536))
    assert refusal.value.errno == errno.ENOSPC


def long_prompt(size=200_000):
    """Text that no database can compress."""
    return random.randbytes(size // 2).hex()


def chat_until_refused(client):
    """Returns the sessions that were made."""
    made = []
    while (response := client.post("/api/chat/prompt", {"text": long_prompt()})).ok:
        made.append(response.json()["session_id"])
        if "agent-error" in client.stream(response.json()).finish().events:
            return made
    assert response.status_code == 503
    return made


def await_health(server, status):
    wait_for(lambda: server.get("/health").status_code == status, what=f"/health to give {status}")


def delete(client, session_ids):
    responses = [client.request("DELETE", f"/api/sessions/{each}") for each in session_ids]
    assert [each.text for each in responses if not each.ok] == []


def test_a_database_that_filled_its_disk_recovers_by_deleting_time_after_time(small, serve):
    server = serve(fresh=True, database_url=f"sqlite:///{small}/turnwire.db")
    for _ in range(3):
        made = chat_until_refused(server)
        assert "disk is full" in server.get("/health").json()["detail"]

        delete(server, made)

        assert len(made) >= 8
        await_health(server, 200)
        assert server.turn("room").text == "room"


def test_a_disk_that_another_program_keeps_full_is_told_of_by_every_worker_and_deleting_helps(small, serve):
    servers = [serve(fresh=True, database_url=f"sqlite:///{small}/turnwire.db") for _ in range(2)]
    one, other = servers
    made = [one.turn(long_prompt()).session_id for _ in range(4)]

    fill(small)
    assert [server.get("/health").status_code for server in servers] == [503, 503]
    assert one.post("/api/chat/prompt", {"text": "no room"}).status_code == 503
    for session_id in made:
        fill(small)
        delete(other, [session_id])

    for server in servers:
        await_health(server, 200)
    assert {servers[number % 2].turn("room").text for number in range(40)} == {"room"}


def test_an_answer_that_fills_the_disk_fails_and_leaves_room_to_delete_it(small, serve):
    server = serve(fresh=True, database_url=f"sqlite:///{small}/turnwire.db")

    (small / "others").write_bytes(bytes(32 * 2**20))

    stream = server.turn(script(["count", 600, 0, 100_000]))

    assert "disk is full" in stream.data("agent-error")[0]["error_message"]
    delete(server, [stream.session_id])
    await_health(server, 200)
    assert server.turn("room").text == "room"


def test_commands_revoke_and_erase_on_a_full_disk_with_no_server_running(small, tmp_path):
    def command(*arguments):
        done = subprocess.run([BIN / "turnwire", *arguments], env=server.env, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout.strip()

    with Server(tmp_path, fresh=True, database_url=f"sqlite:///{small}/turnwire.db") as server:
        ada = Client(server.url, command("keys", "create", "ada"))
        command("keys", "create", "bob")
        ada.turn(f"adas-word {long_prompt()}", attachments=[ada.upload("a.txt", b"adas-word " * 300_000)])
        server.stop()

    for arguments in (["keys", "revoke", "bob"], ["users", "erase", "ada"]):
        fill(small)
        command(*arguments)

    assert not [
        path for path in small.glob("turnwire.db*") if path.is_file() and b"adas-word" in path.read_bytes()
    ]


@pytest.mark.postgres
def test_on_postgresql_health_tells_and_deleted_rows_make_room(small, serve):
    """Only the tables are on the small disk. PostgreSQL shuts down if there is no room for its own log."""
    with Postgres(autovacuum="off") as postgres, psycopg.connect(postgres.url(), autocommit=True) as admin:
        status = Path(f"/proc/{postgres.pid}").stat()
        os.chown(small, status.st_uid, status.st_gid)
        admin.execute(f"CREATE TABLESPACE small LOCATION '{small}'")
        server = serve(database_url=postgres.new_database("TABLESPACE small"))
        made = [server.turn(long_prompt()).session_id for _ in range(4)]
        with closing(store.connect(server.settings["database_url"])) as db:
            wait_for(lambda: db.has_table("turnwire_reserve"))

        fill(small)
        chat_until_refused(server)
        assert "disk is full" in server.get("/health").json()["detail"]
        delete(server, made)

        await_health(server, 200)
        assert server.turn("room").text == "room"
