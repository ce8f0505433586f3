"""A page of history, read while its session goes on."""

from dataclasses import replace

from tests.support.records import add_session
from turnwire.adapters import Text
from turnwire.engine import history
from turnwire.engine.history import StoredMessage, pages
from turnwire.engine.policy import Policy
from turnwire.settings import Settings


def test_a_prompt_of_the_apps_that_arrives_during_a_read_takes_no_message_off_the_page(db):
    session = add_session(db)
    with db.transaction() as sql:
        history.append(sql, session, StoredMessage("user", [Text("Hi")]))
        history.append(sql, session, StoredMessage("assistant", [Text("Hello")]))
        found = replace(session)
        history.append(sql, session, StoredMessage("user", [Text("Offer a refund")], hidden=True))

    page = pages.read(db, Policy(Settings()), found, [], None, 0, instructions=True)

    assert [message.text for message in page.messages] == ["Hi", "Hello"]
    assert page.total == pages.count(db, found) == 2
