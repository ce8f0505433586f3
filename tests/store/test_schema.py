"""The schema that `database_url` names is used, whatever a pooler does with start-up options."""

from contextlib import closing

import psycopg
import pytest
from flask import Flask

from tests.support.records import add_session
from turnwire import Turnwire, store
from turnwire.settings import ConfigError
from turnwire.store import Unsuitable

IN_SCHEMA = "?options=-csearch_path%3Dchat"
#: PgBouncer 1.18 refuses a connection that has options, unless it is told to drop them.
DROPPING = {"ignore_startup_parameters": "options"}
any_pooler = pytest.mark.parametrize("pooler", [{}, DROPPING], ids=["refusing", "dropping"])


def run(url, statement):
    with psycopg.connect(url, autocommit=True) as connection:
        cursor = connection.execute(statement)
        return cursor.fetchall() if cursor.description else []


def schemas(url):
    return run(url, "SELECT DISTINCT schemaname FROM pg_tables WHERE schemaname !~ '^(pg_|information_)'")


@any_pooler
def test_behind_pgbouncer_a_server_keeps_to_the_named_schema(postgres, serve, pooler):
    with postgres.pooled(**pooler) as url:
        run(url, "CREATE SCHEMA chat")

        server = serve(database_url=url + IN_SCHEMA)

        assert server.turn("hi").text == "hi"
        assert schemas(url) == [("chat",)]
        assert run(url, "SELECT count(*) FROM chat.messages") == [(2,)]
        assert run(url, "SELECT current_schema()") == [("public",)]


@pytest.mark.parametrize(
    ("options", "schema"),
    [
        ("-c%20search_path%3DChat,public", "chat"),
        ("--search-path%3Dchat", "chat"),
        ("-cstatement_timeout%3D90s%20-csearch_path%3D%22Our%5C%20Chat%22", "Our Chat"),
    ],
)
def test_every_spelling_that_postgresql_takes_names_the_schema(postgres, options, schema):
    with postgres.pooled() as url:
        run(url, f'CREATE SCHEMA "{schema}"')

        with closing(store.connect(f"{url}?options={options}")) as db:
            assert db.run("SHOW statement_timeout") == [("90s" if "timeout" in options else "0",)]

        assert schemas(url) == [(schema,)]


@any_pooler
@pytest.mark.parametrize("rest", ["", ",public"])
def test_a_missing_schema_is_said_so_and_nothing_lands_in_public(postgres, pooler, rest):
    with postgres.pooled(**pooler) as url:
        with pytest.raises(Unsuitable, match=r"search_path \(chat.*CREATE SCHEMA"):
            store.connect(url + IN_SCHEMA + rest).close()

        assert schemas(url) == []


def test_tables_that_landed_in_public_stop_the_start_until_they_are_moved(postgres, tmp_path):
    with postgres.pooled(**DROPPING) as url:
        run(url, "CREATE SCHEMA chat; CREATE TABLE orders (id int)")
        with closing(store.connect(url)) as db:
            session = add_session(db)

        with pytest.raises(ConfigError, match="tables are in the schema public") as refusal:
            Turnwire(Flask("host"), home=tmp_path, database_url=url + IN_SCHEMA)
        run(url, str(refusal.value).splitlines()[-1])

        with closing(store.connect(url + IN_SCHEMA)) as db:
            assert store.sessions.get(db, session.id) == session
        assert run(url, "SELECT tablename FROM pg_tables WHERE schemaname = 'public'") == [("orders",)]


def test_a_second_deployment_may_have_a_schema_beside_the_firsts_tables(postgres):
    url = postgres.new_database()
    run(url, "CREATE SCHEMA chat")
    with closing(store.connect(url)) as first, closing(store.connect(url + IN_SCHEMA)) as second:
        assert store.sessions.get(second, add_session(first).id) is None


def test_a_start_up_parameter_that_the_pooler_refuses_is_not_taken_for_an_outage(postgres):
    with postgres.pooled() as url, pytest.raises(Unsuitable, match="unsupported startup parameter"):
        store.connect(f"{url}?options=-e")
