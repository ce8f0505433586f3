"""The audit that ends every scenario can fail."""

import pytest

from tests.faults.audit import check_turn, leaks
from tests.faults.clients import ask_fake
from tests.support.databases import only_sqlite
from tests.support.records import add_session, add_turn
from turnwire import store

ENDED = b'["ended",{"outcome":"cancelled","usage":{}}]'


@only_sqlite
def test_all_that_a_running_turn_holds_would_count_as_a_leak(cluster):
    node, _ = cluster
    with ask_fake(node, "say('busy'); time.sleep(300)") as stream:
        stream.until("text-delta")
        found = {name.partition(" of ")[0] for name in leaks(cluster)}
        node.cancel(stream.ids)

    assert found >= {"greenlets", "client sockets", "processes", "children", "runs", "viewers", "room taken"}


@only_sqlite
@pytest.mark.parametrize(
    "rows",
    [{1: b'"a"', 3: ENDED}, {1: ENDED, 2: ENDED}, {1: ENDED, 2: b'"late"'}, {1: b'"a"'}],
    ids=["a gap", "two endings", "an event after the ending", "no ending"],
)
def test_a_broken_journal_is_found(db, rows):
    turn = add_turn(db, add_session(db), status="cancelled", position=None)
    store.journal.commit(db, [(turn.id, number, number, b"[%b]" % event) for number, event in rows.items()])

    with pytest.raises(AssertionError):
        check_turn(db, turn)
