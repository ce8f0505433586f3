import queue
import socket
import threading
from contextlib import ExitStack, closing
from pathlib import Path

import pytest

from tests.support.client import wait_for
from tests.support.databases import only_postgres, only_sqlite
from turnwire import store
from turnwire.store.sqlite.signals import SocketSignals


@pytest.fixture
def worker(db):
    """Starts a worker's signals. What it hears of sessions lands in `.heard`."""
    with ExitStack() as stack:

        def start(name, db=db):
            signals = db.signals(name)
            stack.callback(signals.close)
            signals.heard = queue.SimpleQueue()
            signals.on("session", signals.heard.put)
            signals.start()
            return signals

        yield start


def repeat_until_heard(sender, listener, key):
    """A signal may be lost, as it is before the two have met."""
    for _ in range(300):
        sender.send("session", [key])
        try:
            while listener.heard.get(timeout=0.1) != key:
                pass
            return
        except queue.Empty:
            continue
    pytest.fail(f"{key} was never heard")


def test_a_signal_reaches_every_other_worker_but_not_its_sender(worker):
    first, second, third = map(worker, "abc")

    repeat_until_heard(first, second, "from the first")
    repeat_until_heard(first, third, "from the first")
    third.send("session", ["from the third"])

    assert first.heard.get(timeout=30) == "from the third"


def test_many_of_the_longest_keys_all_arrive(worker):
    listener, sender = map(worker, "ab")
    keys = {f"{number:0128}" for number in range(200)}

    sender.send("session", list(keys))

    assert {listener.heard.get(timeout=30) for _ in keys} == keys


def test_a_handler_that_fails_stops_no_other_signal(worker, caplog):
    listener, sender = map(worker, "ab")
    listener.on("control", lambda key: 1 / 0)

    sender.send("control", [1])
    repeat_until_heard(sender, listener, "later")

    wait_for(lambda: "could not act on a control signal" in caplog.text)


def test_a_handler_that_waits_holds_up_no_other_kind_and_then_gets_each_key_once(worker):
    listener, sender = map(worker, "ab")
    handled, go_on = [], threading.Event()
    listener.on("waiting", lambda key: (handled.append(key), go_on.wait(60)))
    repeat_until_heard(sender, listener, "met")
    sender.send("waiting", ["first"])
    wait_for(lambda: handled)

    for number in range(3):
        sender.send("waiting", ["again"])
        repeat_until_heard(sender, listener, f"meanwhile {number}")
    go_on.set()
    sender.send("waiting", ["last"])

    wait_for(lambda: "last" in handled)
    assert handled == ["first", "again", "last"]


@only_postgres
def test_signals_flow_again_after_a_restart(worker, postgres):
    listener, sender = map(worker, "ab")
    postgres.stop()
    sender.send("session", ["lost"])
    postgres.start()

    repeat_until_heard(sender, listener, "after")


@only_postgres
def test_a_strangers_notification_on_our_channel_is_ignored(worker, db):
    listener, sender = map(worker, "ab")

    for payload in ("", "junk", "[1]", '["c", "session", 5]'):
        db.run("SELECT pg_notify(?, ?)", listener._channel, payload)

    repeat_until_heard(sender, listener, "after")


@only_postgres
def test_a_server_in_another_schema_of_the_database_is_not_heard(worker, db, database_url):
    db.run("CREATE SCHEMA other")
    with closing(store.connect(f"{database_url}?options=-csearch_path%3Dother")) as other:
        ours, sender, theirs, stranger = worker("a"), worker("b"), worker("c", other), worker("d", other)

        repeat_until_heard(stranger, theirs, "theirs")
        sender.send("session", ["ours"])

        assert ours.heard.get(timeout=30) == "ours"


@only_sqlite
def test_a_worker_that_never_reads_blocks_nobody_and_a_dead_ones_socket_is_removed(worker, db, monkeypatch):
    listener = worker("listener")
    monkeypatch.chdir(f"{db.name}-signals")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as frozen:
        frozen.bind("frozen")
        sender = worker("sender")
        for number in range(2000):
            sender.send("control", [number])

    repeat_until_heard(sender, listener, "after")

    assert not Path("frozen").exists()


@only_sqlite
def test_a_worker_whose_hello_was_lost_is_found_later(worker, monkeypatch):
    sender = worker("sender")
    with monkeypatch.context() as patch:
        patch.setattr(SocketSignals, "_broadcast", lambda self, message: None)
        listener = worker("listener")

    repeat_until_heard(sender, listener, "found")
