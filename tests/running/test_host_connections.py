"""However a host keeps its database connection, it is given back before a wait, and given back once."""

import threading

import pytest
from flask import g
from sqlalchemy import NullPool, create_engine, event, text
from sqlalchemy.orm import scoped_session, sessionmaker

from turnwire.adapters import Adapter, Text


class Pool:
    """As psycopg's pool, it takes a connection that is returned twice for two."""

    def __init__(self):
        self.in_use = 0

    def get(self):
        self.in_use += 1
        return Connection(self)


class Connection:
    def __init__(self, pool):
        self.pool, self.is_open = pool, True

    def query(self):
        assert self.is_open

    def close(self):
        self.is_open = False
        self.pool.in_use -= 1


def opened_on_demand(pool):
    def query():
        if "db" not in g:
            g.db = pool.get()
        g.db.query()

    return query


def popped_from_g(app, teardown):
    pool = Pool()
    teardown(lambda error: (db := g.pop("db", None)) and db.close())
    return opened_on_demand(pool), lambda: pool.in_use


def left_in_g(app, teardown):
    pool = Pool()
    teardown(lambda error: (db := getattr(g, "db", None)) and db.close())
    return opened_on_demand(pool), lambda: pool.in_use


def read_with_get(app, teardown):
    pool = Pool()
    teardown(lambda error: (db := g.get("db")) and db.close())
    return opened_on_demand(pool), lambda: pool.in_use


def one_for_each_thread(app, teardown):
    """As Peewee keeps it."""
    pool, local = Pool(), threading.local()
    teardown(lambda error: (db := vars(local).pop("db", None)) and db.close())

    def query():
        local.db = getattr(local, "db", None) or pool.get()

    return query, lambda: pool.in_use


def in_a_scoped_session(app, teardown):
    engine = create_engine(
        f"sqlite:///{app.extensions['turnwire'].settings.home}/host.db", poolclass=NullPool
    )
    session, pool = scoped_session(sessionmaker(engine)), Pool()
    event.listen(engine, "checkout", lambda dbapi, record, proxy: record.info.update(ours=pool.get()))
    event.listen(engine, "checkin", lambda dbapi, record: record.info["ours"].close())
    teardown(lambda error: session.remove())
    return lambda: session.execute(text("SELECT 1")), lambda: pool.in_use


class Counting(Adapter):
    """Answers with the number of the host's connections that are in use during its turn."""

    def run(self, turn):
        yield Text(str(self.in_use()))


@pytest.fixture
def host(embed):
    agent = Counting()
    app, ai = embed(
        audience="team", authenticate=lambda request: "ada", agents={"count": agent}, ai_provider="count"
    )
    return app, ai, agent


def ask(app):
    return app.test_client().post("/ask_question", json={"project_name": "shop", "question": "How many?"})


@pytest.mark.parametrize("teardown", ["teardown_appcontext", "teardown_request"])
@pytest.mark.parametrize(
    "style", [popped_from_g, left_in_g, read_with_get, one_for_each_thread, in_a_scoped_session]
)
def test_every_hook_can_query_and_no_connection_is_held_during_a_turn(host, style, teardown):
    app, ai, agent = host
    query, agent.in_use = style(app, getattr(app, teardown))
    app.before_request(lambda: query() and None)
    ai.before_turn(lambda user, agent, text: query())
    statuses = []

    @app.after_request
    def log_access(response):
        query()
        statuses.append(response.status_code)
        return response

    assert (ask(app).json["message"], statuses, agent.in_use()) == ("0", [200], 0)


@pytest.mark.parametrize("teardown", ["teardown_appcontext", "teardown_request"])
def test_a_teardown_that_counts_on_before_request_closes_once_and_other_values_stay_in_g(host, teardown):
    app, _, agent = host
    pool, logged = Pool(), []
    agent.in_use = lambda: pool.in_use

    @app.before_request
    def connect():
        g.db, g.cache, g.request_id = pool.get(), Pool().get(), "r1"

    @app.after_request
    def log_access(response):
        g.cache.query()
        logged.append((g.request_id, response.status_code))
        return response

    @getattr(app, teardown)
    def disconnect(error):
        assert g.request_id
        g.db.close()

    assert (ask(app).json["message"], logged, pool.in_use) == ("0", [("r1", 200)], 0)


def test_the_hosts_own_routes_are_torn_down_once_and_their_errors_are_not_hidden(host):
    app, _, _ = host
    app.get("/")(lambda: "home")
    calls = []

    @app.teardown_request
    def fail(error):
        calls.append(error)
        raise KeyError

    with pytest.raises(KeyError):
        app.test_client().get("/")
    assert calls == [None]


@pytest.mark.parametrize("module", ["flask_limiter._extension", "opentelemetry.instrumentation.flask"])
def test_an_extension_that_only_watches_the_request_is_torn_down_once_and_last(host, module):
    app, ai, agent = host
    agent.in_use, calls = int, []
    ai.before_turn(lambda user, agent, text: None)
    app.after_request(lambda response: calls.append("after_request") or response)

    def forget(error):
        calls.append("teardown")

    forget.__module__ = module
    app.teardown_request(forget)

    assert (ask(app).status_code, calls) == (200, ["after_request", "teardown"])


def test_an_application_context_that_a_hosts_test_has_pushed_keeps_its_connection(host):
    app, _, agent = host
    query, agent.in_use = popped_from_g(app, app.teardown_appcontext)

    with app.app_context():
        query()
        connection = g.db

        assert ask(app).status_code == 200
        assert connection.is_open and g.db is connection
