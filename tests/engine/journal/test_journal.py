import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from tests.support.records import add_session, add_turn
from turnwire import store
from turnwire.adapters import Text
from turnwire.engine.journal import viewers
from turnwire.engine.journal.batches import LOST, REPLAY_BYTES, Batch, append_now
from turnwire.engine.journal.stored_events import Ended, decode, encode
from turnwire.engine.journal.viewers import Viewers
from turnwire.engine.journal.writer import PENDING_EVENTS, Journal, Log, LogClosed
from turnwire.engine.worker import Worker
from turnwire.settings import Settings
from turnwire.store import StoreFull, StoreUnavailable

seeded = settings(
    derandomize=True, database=None, deadline=None, max_examples=80, suppress_health_check=list(HealthCheck)
)


@pytest.fixture
def worker(database_url):
    with closing(Worker(Settings(database_url=database_url))) as worker:
        yield worker


def new_turn(worker):
    return add_turn(worker.db, add_session(worker.db))


def deltas(count):
    return [Text(f"{number} ") for number in range(1, count + 1)]


def numbered(batches):
    return [pair for batch in batches for pair in enumerate(batch.events, batch.first)]


def commit(worker, turn, batch):
    array = b"[%b]" % b",".join(map(encode, batch.events))
    store.journal.commit(worker.db, [(turn.id, batch.first, batch.last, array)])


#: What follows a commit: the viewer is offered it, perhaps twice; a signal is heard; or nothing.
DELIVERIES = st.sampled_from(["offered", "offered twice", "signalled", "lost"])
STEPS = st.lists(st.tuples(st.integers(1, 9), DELIVERIES, st.integers(0, 2)), max_size=14)


@seeded
@given(steps=STEPS, data=st.data())
def test_any_batching_and_any_cursor_give_exactly_the_later_events_once(worker, monkeypatch, steps, data):
    monkeypatch.setattr(viewers, "QUEUED_BATCHES", 3)
    monkeypatch.setattr(viewers, "REFRESH_EVENTS", 5)
    monkeypatch.setattr("turnwire.engine.journal.batches.REPLAY_ROWS", (1, 3))
    monkeypatch.setattr("turnwire.engine.journal.batches.REPLAY_BYTES", 40)
    turn = new_turn(worker)
    feeds = Viewers(worker, [turn.id])
    events = [*deltas(sum(size for size, _, _ in steps)), Ended("completed")]
    joins_at = data.draw(st.integers(0, len(steps)))
    last, received = 0, []

    def read_once():
        viewer.nudge("heartbeat")  # so that it returns, with or without news
        received.extend(next(reading, []))

    for step, (size, delivery, reads) in enumerate([*steps, (1, "signalled", 0)]):
        if step == joins_at:
            viewer = feeds.view(turn, cursor := data.draw(st.integers(0, last)))
            reading = iter(viewer)
        commit(worker, turn, batch := Batch(last + 1, events[last : last + size]))
        last = batch.last
        for _ in range({"offered": 1, "offered twice": 2}.get(delivery, 0)):
            feeds.publish(turn.id, batch)
        if delivery == "signalled":
            feeds.refresh(turn.id)
        for _ in range(reads if step >= joins_at else 0):
            read_once()
    for _ in range(len(events) + 10):
        read_once()

    assert numbered(received) == list(enumerate(events, 1))[cursor:]
    assert list(feeds) == []


def test_a_viewer_that_is_behind_holds_a_bounded_stretch_however_large_the_events(worker):
    turn, events = new_turn(worker), [Text("x" * (REPLAY_BYTES // 2))] * 20
    for number, event in enumerate([*events, Ended("completed")], 1):
        commit(worker, turn, Batch(number, [event]))

    stretches = list(Viewers(worker, [turn.id]).view(turn))

    assert [len(batches) for batches in stretches] == [2] * 10 + [1]


@pytest.mark.parametrize("size", [1, REPLAY_BYTES // 5])
def test_a_replay_passes_over_each_row_only_a_few_times(worker, monkeypatch, size):
    turn, events = new_turn(worker), [*[Text("x" * size)] * 300, Ended("completed")]
    for number, event in enumerate(events, 1):
        commit(worker, turn, Batch(number, [event]))
    passed, sizes = [], store.journal.sizes

    def watched(*arguments):
        passed.extend(rows := sizes(*arguments))
        return rows

    monkeypatch.setattr(store.journal, "sizes", watched)
    viewer = Viewers(worker, [turn.id]).view(turn)

    assert [event for batches in viewer for batch in batches for event in batch.events] == events
    assert len(events) <= len(passed) < 10 * len(events)


@pytest.mark.parametrize(("stored", "shown"), [((1, 2, 5), 2), ((3, 4), 0), ((1, 9000), 1)])
def test_a_hole_in_the_journal_is_an_error_and_is_never_skipped(worker, stored, shown):
    turn = new_turn(worker)
    for number in stored:
        commit(worker, turn, Batch(number, [Text(f"{number} ")]))

    viewer = Viewers(worker, [turn.id]).view(turn)
    received = [event for batches in viewer for batch in batches for event in batch.events]

    assert received == [*deltas(shown), Ended("failed", LOST)]


class Writer:
    """A worker's journal, with a hook that runs in place of each commit."""

    def __init__(self, worker, monkeypatch):
        self.worker = worker
        self.published = {}
        self.errors = []
        self.journal = Journal(worker, self._publish)
        real_commit = store.journal.commit
        self.instead = lambda commit: commit()
        monkeypatch.setattr(
            store.journal, "commit", lambda *arguments: self.instead(lambda: real_commit(*arguments))
        )

    def new_log(self):
        return Log(self.journal, new_turn(self.worker), 0, 0, self.errors.append)

    def stored(self, log):
        return [event for row in store.journal.read_all(self.worker.db, log.turn_id) for event in decode(row)]

    def _publish(self, turn_id, batch):
        assert store.journal.last(self.worker.db, turn_id) >= batch.last, "published before its commit"
        self.published.setdefault(turn_id, []).append(batch)


@pytest.fixture
def writer(worker, monkeypatch):
    writer = Writer(worker, monkeypatch)
    yield writer
    writer.journal.close()


def write_all(log, events):
    for event in events:
        log.append(event)
    log.flush()


def wait_until(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def assert_delivered(writer, log, events):
    wait_until(lambda: len(numbered(writer.published.get(log.turn_id, []))) >= len(events))
    assert numbered(writer.published[log.turn_id]) == list(enumerate(events, 1))
    assert writer.stored(log) == events
    assert writer.errors == []


def test_turns_that_write_together_are_each_committed_then_published_in_order(writer):
    logs, events = [writer.new_log() for _ in range(6)], deltas(1500)

    with ThreadPoolExecutor(6) as pool:
        list(pool.map(write_all, logs, [events] * 6))

    for log in logs:
        assert_delivered(writer, log, events)


def test_what_arrives_during_a_commit_shares_the_next_one(writer):
    first, *others = logs = [writer.new_log() for _ in range(4)]
    progress = []

    def note_progress(commit):
        progress.append([log.last for log in logs])
        for log in others if len(progress) == 1 else ():
            log.append(Text("together"))
        commit()

    writer.instead = note_progress
    first.append(Text("alone"))
    wait_until(lambda: all(log.last for log in logs))

    assert progress == [[0, 0, 0, 0], [1, 0, 0, 0]]


@pytest.mark.timeout(60)
@pytest.mark.parametrize("commits_anyway", [False, True])
def test_an_outage_loses_and_repeats_nothing_even_if_a_commit_only_seemed_to_fail(writer, commits_anyway):
    log, events = writer.new_log(), deltas(8)
    coming = iter(events)

    def fail_while_more_arrives(commit):
        event = next(coming, None)
        if event:
            log.append(event)
        if event is None or (commits_anyway and event == events[3]):
            commit()
        if event is None:
            log.append(last := Text("after"))
            events.append(last)
            writer.instead = lambda commit: commit()
        else:
            raise StoreUnavailable("away")

    writer.instead = fail_while_more_arrives
    log.append(next(coming))
    wait_until(lambda: log.last == 9)

    assert_delivered(writer, log, events)


def test_a_turn_waits_instead_of_piling_events_up_while_the_database_is_away(writer):
    log, events, back = writer.new_log(), deltas(3 * PENDING_EVENTS), threading.Event()
    writer.instead = lambda commit: back.wait() and commit()
    limit = sum(len(encode(event)) for event in events[:PENDING_EVENTS])

    with ThreadPoolExecutor() as pool:
        pool.submit(write_all, log, events)
        wait_until(lambda: log.size >= limit)
        time.sleep(0.1)
        held = log.size
        back.set()

    assert held == limit
    assert_delivered(writer, log, events)


def test_a_turn_that_another_worker_ended_takes_no_more_events_and_harms_no_other(writer):
    lost, other = writer.new_log(), writer.new_log()
    write_all(lost, deltas(2))
    with writer.worker.db.transaction() as sql:
        append_now(sql, lost.turn_id, 3, Ended("interrupted"))
        store.turns.update(sql, store.turns.get(sql, lost.turn_id), status="interrupted", expires_at=1)

    lost.append(Text("too late"))
    write_all(other, deltas(2))
    wait_until(lambda: writer.errors)

    assert writer.stored(lost) == [*deltas(2), Ended("interrupted")]
    assert writer.stored(other) == deltas(2)
    assert writer.errors == ["Another worker ended this turn"]
    with pytest.raises(LogClosed):
        lost.append(Text("later still"))


def test_a_full_disk_fails_the_turn_and_publishes_nothing_that_was_not_stored(writer):
    def refuse(commit):
        raise StoreFull("the disk is full")

    log, writer.instead = writer.new_log(), refuse
    log.append(Text("lost"))
    log.flush()

    assert log.error == "The answer could not be stored: the disk is full"
    assert writer.published == {}
