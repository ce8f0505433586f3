"""Backup and restore, as docs/operations.md has them."""

import sqlite3
import subprocess
from contextlib import closing

from tests.faults.cluster import Cluster
from tests.support import install
from tests.support.reader import Reader


def restored_copy(url, folder, request):
    if url.startswith("sqlite"):
        with closing(sqlite3.connect(url.removeprefix("sqlite:///"))) as database:
            database.execute("VACUUM INTO ?", [str(folder / "backup.db")])
        return f"sqlite:///{folder}/backup.db"
    programs, copy = install.require("postgres"), request.getfixturevalue("postgres").new_database()
    dump = folder / "turnwire.dump"
    subprocess.run([programs / "pg_dump", "--format=custom", f"--file={dump}", url], env={}, check=True)
    subprocess.run([programs / "pg_restore", "--no-owner", f"--dbname={copy}", dump], env={}, check=True)
    return copy


def test_a_backup_taken_in_the_middle_of_a_turn_restores_to_that_moment(launch, gate, tmp_path, request):
    [node] = cluster = launch(nodes=1, sqlite_synchronous="full")
    session = node.turn("first").session_id
    with node.start(gate.between(), session_id=session) as stream:
        stream.until("text-delta")
        waiting = node.prompt("next", session_id=session)
        copy = restored_copy(cluster.database_url, tmp_path, request)
        gate.open()
        assert stream.finish().text == "before after"
    node.stop()

    with Cluster(tmp_path / "restored", copy, nodes=1) as restored:
        assert Reader(restored, waiting).finish().text == "next"
        assert restored.turn(stream.ids).status == "interrupted"
        assert restored.nodes[0].turn("new", session_id=session).text == "new"
        answers = [text for role, text in restored.nodes[0].history(session) if role == "assistant"]
        assert answers == ["first", "before ", "next", "new"]
