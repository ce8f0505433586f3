from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

import pytest

from tests.support.databases import only_postgres
from tests.support.records import add_message, add_session, add_turn
from turnwire import store
from turnwire.store import Conflict, Scope
from turnwire.store.files import Announced
from turnwire.store.keys import Key
from turnwire.store.receipts import Receipt
from turnwire.store.tokens import Token
from turnwire.store.users import removal
from turnwire.store.workers import WorkerRow

ANN = Scope("ann")
ODD_TEXTS = ["", "'; DROP TABLE sessions; --", "%s ? %(a)s $1 \\", "é😀\u2028\r\n", "007", " FOR UPDATE"]


def write(db, query, *arguments, **options):
    with db.transaction() as sql:
        return query(sql, *arguments, **options)


def ids(records):
    return [record.id for record in records]


def test_a_session_comes_back_as_it_was_stored_and_as_it_was_changed(db):
    session = add_session(db, pinned=True, metadata={"a": [1.5, None]}, updated_at=2**53)
    assert store.sessions.get(db, session.id) == session

    write(db, store.sessions.update, session, pinned=False, model="m", state={"session": "s"})

    found = write(db, store.sessions.lock, session.id)
    assert found == session
    assert found.pinned is False
    assert store.sessions.get(db, "unknown") is None


def test_odd_text_stays_as_it_is(db):
    for text in ODD_TEXTS:
        session = add_session(db, title=text, alias=text, metadata={text: text})
        assert store.sessions.by_alias(db, "ann", text) == session


@pytest.mark.parametrize("character", ["\0", "\ud83d"], ids=["nul", "half a pair"])
def test_what_a_text_column_cannot_hold_is_replaced_and_can_be_looked_up(db, character):
    session = add_session(db, title=f"a{character}b", alias=f"a{character}b")

    assert store.sessions.get(db, session.id).title == "a\ufffdb"
    assert store.sessions.by_alias(db, "ann", f"a{character}b").id == session.id
    assert store.sessions.get(db, session.id + character) is None


def test_a_message_keeps_its_nul_and_is_found_by_what_follows_it(db, session):
    add_message(db, session, 0, "before\0after")

    assert store.messages.get(db, session.id, "m0").parts == ["before\0after"]
    [message] = store.search.texts(db, [session.id], 0, 1)
    assert [term in message.text for term in store.search.terms("AFTER e\0a ea")] == [True, True, False]


def test_sessions_are_listed_for_their_owner_with_the_latest_first(db):
    for name, updated_at in [("a", 1), ("b", 3), ("c", 3), ("d", 2)]:
        add_session(db, id=name, updated_at=updated_at, agent="codex" if name == "d" else "demo")
    add_session(db, owner="bob")
    add_session(db, temporary=True)

    assert ids(store.sessions.page(db, ANN, 10, 0)) == ["c", "b", "d", "a"]
    assert ids(store.sessions.page(db, ANN, 2, 1)) == ["b", "d"]
    assert ids(store.sessions.page(db, ANN, 10, agent="codex")) == ["d"]
    assert ids(store.sessions.page(db, ANN, 10, after=store.sessions.get(db, "c"))) == ["b", "d", "a"]
    assert store.sessions.count(db, ANN) == 4


def test_an_alias_is_unique_for_its_owner(db):
    session = add_session(db, alias="légacy:garden")
    add_session(db, alias="légacy:garden", owner="bob")
    add_session(db, alias="other:garden")

    with pytest.raises(Conflict):
        add_session(db, alias="légacy:garden")
    assert store.sessions.aliases(db, ANN, "légacy:") == {"garden": session.id}


def test_only_active_sessions_in_human_mode_are_joined(db):
    add_session(db, id="joined", mode="human")
    add_session(db, mode="human", status="archived")
    add_session(db)

    assert ids(write(db, store.sessions.lock_human, "ann", "demo")) == ["joined"]


def test_deleting_a_session_takes_all_that_belongs_to_it(db, session, turn):
    add_message(db, session, 0)
    store.journal.commit(db, [(turn.id, 1, 1, b'["a"]')])
    write(db, store.approvals.insert, turn.id, "call", "permission", 0)
    write(db, store.files.announce, Announced(session.id, "ann", "demo", "a.txt", turn.id, 1, ""))
    write(db, store.tokens.insert, Token("hash", session.id, None, 1, 2))

    removal.in_slices(db, partial(removal.session, locked=session))

    for table in ("messages", "turns", "journal", "approvals", "files", "tokens"):
        assert db.run(f"SELECT count(*) FROM {table}") == [(0,)]


def test_a_session_is_adopted_once(db):
    assert [write(db, store.sessions.note_adoption, "old") for _ in range(2)] == [True, False]


def test_serials_rise_past_a_truncation(db, session):
    first, second, third = (add_message(db, session, at, state={"at": at} if at else None) for at in range(3))
    assert store.messages.between(db, session.id, 1, 3) == [second, third]
    assert store.messages.last_with_state(db, session.id) == third

    assert len(write(db, store.messages.delete_from, session.id, 1)) == 2
    later = add_message(db, session, 1)

    assert store.messages.position_after(db, session.id, third.serial) == later.position
    assert store.messages.position_after(db, session.id, 0) == first.position
    assert store.messages.last_with_state(db, session.id) is None


def test_a_session_cannot_have_two_running_turns(db, session, turn):
    waiting = add_turn(db, session, status="waiting", worker=None)

    with pytest.raises(Conflict):
        write(db, store.turns.update, replace(waiting), status="running")

    assert store.turns.live(db, session.id) == [turn, waiting]
    assert store.turns.by_stream(db, waiting.stream_id) == waiting
    assert store.turns.count_live(db) == {"running": 1, "waiting": 1}


def test_sessions_are_ready_in_the_order_that_they_began_to_wait(db, session, turn):
    for name in ("b", "a"):
        add_turn(db, add_session(db, id=name), status="waiting", worker=None)
    for agent in ("next", "later"):
        add_turn(db, session, status="waiting", worker=None, agent=agent)
    assert list(store.turns.ready(db, 0).values()) == [("b", "demo"), ("a", "demo")]

    write(db, store.turns.update, turn, status="completed", expires_at=5)

    assert list(store.turns.ready(db, 0).values()) == [("b", "demo"), ("a", "demo"), (session.id, "next")]


def test_a_turn_is_unheld_once_its_worker_is_evicted_but_not_if_it_has_just_renewed(db, turn):
    seen = write(db, store.workers.insert, WorkerRow("w1", "machine", 7))
    assert write(db, store.workers.renew, "w1", draining=True, viewers=3)
    assert not write(db, store.workers.evict, seen)
    assert not store.workers.takes_turns(db, "w1")
    assert (store.turns.unheld(db), store.turns.held_by(db, "w1")) == ([], {turn.id: False})

    [seen] = store.workers.everyone(db)
    assert write(db, store.workers.evict, seen)

    assert store.turns.unheld(db) == [turn]
    assert not write(db, store.workers.renew, "w1", draining=False, viewers=0)


def test_a_worker_holds_just_its_running_turns_until_one_is_asked_to_stop(db, session):
    first, second, others = (add_turn(db, add_session(db), worker=each) for each in ("w1", "w1", "w2"))
    add_turn(db, session, status="completed", expires_at=5)

    assert store.turns.holds_just(db, "w1", [first.id, second.id])
    assert store.turns.holds_just(db, "w3", [])
    for wrong in [], [first.id], [first.id, others.id], [first.id, second.id, others.id]:
        assert not store.turns.holds_just(db, "w1", wrong)

    write(db, store.turns.update, second, cancel_requested=True)
    assert not store.turns.holds_just(db, "w1", [first.id, second.id])


def test_opening_a_stream_only_ever_shortens_its_life(db, session, turn):
    late, early = (add_turn(db, session, status="failed", expires_at=2**41 + at) for at in (9, 1))
    for each in (turn, late, early):
        write(db, store.turns.note_opened, each.id, 2**41 + 5)

    expiries = [store.turns.get(db, each.id).expires_at for each in (turn, late, early)]
    assert expiries == [None, 2**41 + 5, 2**41 + 1]


def test_the_id_of_a_pruned_turn_is_never_used_again(db, session):
    kept, *expired = (add_turn(db, session, status="completed", expires_at=at) for at in (100, 1, 2, 3))

    removal.in_slices(db, partial(removal.turns, ids=removal.expired_turns(db, 50)))

    assert [store.turns.get(db, each.id) for each in expired] == [None] * 3
    assert store.turns.get(db, kept.id) == kept
    assert add_turn(db, session).id > expired[-1].id


def test_a_receipt_is_its_owners_until_it_expires(db):
    receipt = write(db, store.receipts.table.insert, Receipt("key", "ann", "digest", "demo", "a", "b", 10))
    with pytest.raises(Conflict):
        write(db, store.receipts.keep, receipt, 10)

    assert store.receipts.get(db, "ann", "key", 10) == receipt
    assert store.receipts.get(db, "bob", "key", 10) is None
    assert store.receipts.get(db, "ann", "key", 11) is None
    write(db, store.receipts.keep, replace(receipt, expires_at=20), 11)


def test_the_journal_is_read_from_the_row_that_holds_the_next_event(db, turn):
    store.journal.commit(db, [(turn.id, 1, 3, b"a"), (turn.id, 4, 4, b"\0\xff"), (turn.id, 5, 9, b"c")])

    assert store.journal.read(db, turn.id, 2, 2) == [(1, b"a"), (4, b"\0\xff")]
    assert store.journal.read(db, turn.id, 4, 100) == [(5, b"c")]
    assert store.journal.read(db, turn.id, 9, 100) == []
    assert store.journal.read_all(db, turn.id) == [b"a", b"\0\xff", b"c"]
    assert store.journal.last(db, turn.id) == 9


def test_the_ends_of_many_journals_are_read_together(db, session, turn):
    silent = add_turn(db, session, status="waiting")
    store.journal.commit(db, [(turn.id, 1, 3, b"a"), (turn.id, 4, 6, b"b")])

    assert store.journal.lasts(db, range(1200, 0, -1)) == {turn.id: 6, silent.id: 0}


@pytest.mark.parametrize("rows", [3, 1200])
def test_a_commit_that_meets_a_taken_number_stores_nothing(db, turn, rows):
    store.journal.commit(db, [(turn.id, rows, rows, b"the ending")])

    with pytest.raises(Conflict):
        store.journal.commit(db, [(turn.id, number, number, b"late") for number in range(1, rows + 1)])

    assert store.journal.read_all(db, turn.id) == [b"the ending"]


def test_an_approval_is_settled_once_and_an_ending_refuses_the_rest(db, turn):
    for call_id, kind in [("a", "permission"), ("a", "permission"), ("b", "question")]:
        write(db, store.approvals.insert, turn.id, call_id, kind, 0)
    assert store.turns.active(db, ANN) == [(turn.stream_id, turn.session_id, True, False)]
    assert (store.approvals.kind(db, turn.id, "b"), store.approvals.standing(db, turn.id, "b").response) == (
        "question",
        None,
    )

    assert [write(db, store.approvals.settle, turn.id, "a", answer) for answer in ("always", False)] == [
        True,
        False,
    ]
    assert store.approvals.settled(db, turn.id) == {"a"}
    write(db, store.approvals.refuse_pending, turn.id)

    assert [store.approvals.standing(db, turn.id, call_id).response for call_id in "ab"] == ["always", False]
    assert store.turns.active(db, ANN) == [(turn.stream_id, turn.session_id, False, False)]


def test_a_file_is_found_in_the_workspace_that_its_owner_last_wrote_it_in(db):
    old, new, foreign = (add_session(db, directory=name, owner=owner) for name, owner in ["oa", "na", "fb"])
    for session, at in [(new, 1), (old, 2), (new, 3), (foreign, 4)]:
        write(db, store.files.announce, Announced(session.id, session.owner, "demo", "a.txt", 1, at, ""))

    assert store.files.latest(db, "a", "demo", "a.txt").session_id == new.id
    assert store.files.latest(db, "a", "codex", "a.txt") is None


def test_the_inbox_hands_each_message_over_once_and_in_order(db):
    for message, turn_id in [(b"1", None), (b"withdrawn", 7), (b"2", 8)]:
        write(db, store.inbox.insert, "ann", "demo", message, turn_id, 1)
    write(db, store.inbox.withdraw, "ann", "demo", 7)

    assert write(db, store.inbox.take, "bob", "demo") == []
    assert [write(db, store.inbox.take, "ann", "demo") for _ in range(2)] == [[b"1", b"2"], []]


def test_a_keys_requests_count_only_inside_the_window(db):
    assert not store.keys.any_exist(db)
    key = write(db, store.keys.insert, Key("id", "hash", "ann", "pro", 60, ["demo"], 1))
    for at in (10, 20, 30):
        write(db, store.keys.note_request, "id", at)

    assert store.keys.everyone(db) == [store.keys.get(db, "id")] == [key]
    assert write(db, store.keys.lock_requests, "id", 10) == (2, 20)
    assert write(db, store.keys.lock_requests, "id", 30) == (0, None)


def test_counters_add_up(db):
    write(db, store.counters.add, {("turns", "failed"): 1, ("seconds", "sum"): 0.25})
    write(db, store.counters.add, {("turns", "failed"): 2**40})

    assert store.counters.totals(db) == {("turns", "failed"): 2**40 + 1, ("seconds", "sum"): 0.25}


def test_only_the_worker_that_holds_a_turn_saves_its_tally(db, turn):
    write(db, store.turns.save_tally, turn, {"written": 1})
    write(db, store.turns.save_tally, replace(turn, worker="lost"), {"written": 2})

    assert store.turns.get(db, turn.id).tally == {"written": 1}


@only_postgres
def test_saving_a_tally_does_not_wait_for_the_session_whose_holder_may_wait_for_the_turn(db, session, turn):
    with ThreadPoolExecutor() as pool, db.transaction() as sql:
        store.sessions.lock(sql, session.id)

        pool.submit(write, db, store.turns.save_tally, turn, {"written": 1}).result(timeout=10)

    assert store.turns.get(db, turn.id).tally == {"written": 1}
