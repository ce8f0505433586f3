"""Fixtures that run a test once on SQLite and once on PostgreSQL."""

from contextlib import closing

import pytest

from tests.support.postgres import Postgres
from turnwire import store

__all__ = ["database_url", "db", "postgres"]

POSTGRES = pytest.param("postgres", marks=pytest.mark.postgres)
only_sqlite = pytest.mark.parametrize("database_url", ["sqlite"], indirect=True)
only_postgres = pytest.mark.parametrize("database_url", [POSTGRES], indirect=True)


@pytest.fixture(scope="session")
def postgres():
    with Postgres() as postgres:
        yield postgres


@pytest.fixture(params=["sqlite", POSTGRES])
def database_url(request, tmp_path):
    """An empty database."""
    if request.param == "sqlite":
        return f"sqlite:///{tmp_path}/store/turnwire.db"
    postgres = request.getfixturevalue("postgres")
    postgres.start()  # a test that stopped it may have failed
    return postgres.new_database()


@pytest.fixture
def db(database_url):
    with closing(store.connect(database_url)) as db:
        yield db
