import sqlite3
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import psycopg
import pytest

from tests.support.databases import only_postgres, only_sqlite
from tests.support.records import add_session
from turnwire import store
from turnwire.store import StoreError
from turnwire.store.migrations import REVISIONS, TABLES, VERSION_TABLE

CONNECT_ON_CUE = """
import sys, alembic.command, psycopg
from turnwire import store
print("ready", flush=True)
sys.stdin.read()
db = store.connect(sys.argv[1], timeout=60)
with db.transaction() as sql:
    store.counters.add(sql, {("starts", ""): 1})
db.close()
"""


def test_processes_that_start_together_all_get_the_one_schema(database_url):
    command = [sys.executable, "-c", CONNECT_ON_CUE, database_url]
    with ExitStack() as stack:
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        processes = [stack.enter_context(subprocess.Popen(command, **pipes)) for _ in range(4)]
        assert {process.stdout.readline() for process in processes} == {b"ready\n"}
        for process in processes:
            process.stdin.close()

    assert [process.returncode for process in processes] == [0] * 4
    with closing(store.connect(database_url)) as db:
        assert db.run(f"SELECT * FROM {VERSION_TABLE}") == [(REVISIONS[-1],)]
        assert store.counters.totals(db) == {("starts", ""): 4}


def test_a_database_from_a_newer_release_is_refused_untouched(db, database_url, session):
    with db.transaction() as sql:
        sql.run(f"UPDATE {VERSION_TABLE} SET version_num = '9999'")
        sql.run("DROP TABLE counters")

    with pytest.raises(StoreError, match=r"newer Turnwire \(schema 9999"):
        store.connect(database_url)

    assert db.run(f"SELECT * FROM {VERSION_TABLE}") == [("9999",)]
    assert not db.has_table("counters")
    assert store.sessions.get(db, session.id) == session


@only_sqlite
def test_a_backup_made_while_it_is_open_restores_in_wal_mode(db, session, tmp_path):
    with closing(sqlite3.connect(db.name)) as operator:
        operator.execute("VACUUM INTO ?", [str(tmp_path / "backup.db")])

    with closing(store.connect(f"sqlite:///{tmp_path}/backup.db")) as restored:
        assert store.sessions.get(restored, session.id) == session
        assert restored.run("PRAGMA journal_mode") == [("wal",)]


def test_a_file_that_is_no_database_is_named_and_left_alone(tmp_path):
    (path := tmp_path / "notes.db").write_text("my notes " * 100)

    with pytest.raises(StoreError, match=r"notes\.db: file is not a database"):
        store.connect(f"sqlite:///{path}")

    assert path.read_text() == "my notes " * 100


def test_a_path_that_cannot_be_created_is_named(tmp_path):
    (tmp_path / "file").touch()

    with pytest.raises(StoreError, match=r"cannot create the database .*file/turnwire\.db"):
        store.connect(f"sqlite:///{tmp_path}/file/turnwire.db")


@pytest.mark.parametrize(
    ("password", "cause"), [("hunter2", "password authentication failed"), ("hunter2%zz", "not a valid")]
)
def test_a_refused_connection_says_why_without_the_password(postgres, password, cause):
    with pytest.raises(StoreError, match=cause) as failure:
        store.connect(f"postgresql://turnwire:{password}@127.0.0.1:{postgres.port}/postgres")

    assert "hunter2" not in str(failure.value)


@pytest.mark.parametrize("encoding", ["LATIN1", "SQL_ASCII"])
def test_a_database_that_cannot_hold_all_text_is_refused(postgres, encoding):
    url = postgres.new_database(f"TEMPLATE template0 LOCALE 'C' ENCODING '{encoding}'")

    with pytest.raises(StoreError, match=f"encoding is {encoding}"):
        store.connect(url)


@only_postgres
def test_a_schema_of_its_own_keeps_it_apart_from_other_tables(db, database_url, session):
    with psycopg.connect(database_url) as operator:
        operator.execute("CREATE SCHEMA apart")

    with closing(store.connect(f"{database_url}?options=-csearch_path%3Dapart")) as apart:
        add_session(apart, id=session.id, title="apart")

        assert apart.name != db.name
        assert store.sessions.get(db, session.id).title == ""


def test_one_process_can_migrate_several_databases_at_once(tmp_path):
    def migrate(number):
        with closing(store.connect(f"sqlite:///{tmp_path}/{number}.db")) as db:
            return db.taken_names()

    with ThreadPoolExecutor(4) as pool:
        assert all(names >= TABLES for names in pool.map(migrate, range(4)))
