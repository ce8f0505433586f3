import pytest

from tests.support.databases import database_url, db, postgres  # noqa: F401
from tests.support.records import add_session, add_turn


@pytest.fixture
def session(db):  # noqa: F811
    return add_session(db)


@pytest.fixture
def turn(db, session):  # noqa: F811
    return add_turn(db, session)
