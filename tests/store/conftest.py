import pytest

from tests.support.records import add_session, add_turn


@pytest.fixture
def session(db):
    return add_session(db)


@pytest.fixture
def turn(db, session):
    return add_turn(db, session)
