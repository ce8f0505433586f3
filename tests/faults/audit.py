"""What has to hold after every scenario, whatever was broken in it."""

import time
from itertools import pairwise

import psutil

from tests.support.client import wait_for
from turnwire import store
from turnwire.adapters import Message
from turnwire.engine import history
from turnwire.engine.journal.batches import read
from turnwire.engine.journal.stored_events import Ended


def audit(cluster):
    wait_for(lambda: not cluster.running or not store.turns.count_live(cluster.db), 60, "every turn to end")
    turns = [turn for turn in store.turns.table.all(cluster.db, "ORDER BY id") if turn.ended]
    for turn in turns:
        check_turn(cluster.db, turn)
    for node in cluster:
        log = node.log
        assert "Traceback" not in log, log[log.find("Traceback") - 200 :][:4000]
        assert not any(turn.stream_id in log for turn in turns)
    for node in cluster.running:  # which ends the warm processes, so that any that remains is a leak
        for (session_id,) in cluster.db.run("SELECT id FROM sessions WHERE warm_turn IS NOT NULL"):
            node.request("DELETE", f"/api/sessions/{session_id}").raise_for_status()
    deadline = time.monotonic() + 30
    while (found := leaks(cluster)) and time.monotonic() < deadline:
        time.sleep(0.2)
    assert not found


def check_turn(db, turn):
    """Its events are numbered without a gap, it has one ending, and history says what they say."""
    batches = read(db, turn.id, 0, 2**40)
    if store.turns.get(db, turn.id) is None:  # it has just expired
        return
    events = [event for batch in batches for event in batch.events]
    assert batches[0].first == 1
    assert all(earlier.last + 1 == later.first for earlier, later in pairwise(batches))
    assert [event for event in events if isinstance(event, Ended)] == [events[-1]]
    assert events[-1].outcome == turn.status

    rows = store.messages.table.all(db, "WHERE turn_id = ? ORDER BY position", turn.id)
    if turn.position is None:
        assert rows == []
    else:  # side by side, since a session has one turn at a time
        assert [(row.role, row.position - turn.position) for row in rows] == [("user", 0), ("assistant", 1)]
        assert history.load(rows[1]).text == Message("assistant", history.fold(events)).text


def leaks(cluster):
    found = {"processes": [process.pid for process in cluster.agent_processes()]}
    for node in cluster.running:
        for worker in node.workers:
            held = node.held_by(worker) or {"no answer": True}
            sockets = [each for each in worker.net_connections("tcp") if each.status != psutil.CONN_LISTEN]
            held["client sockets"] = [each for each in sockets if each.laddr.port == node.port]
            # The pool, the journal's, the lease's and the one that listens.
            held["database sockets"] = sockets[node.settings.get("database_pool_size", 10) + 3 :]
            held["children"] = worker.children()
            found |= {f"{name} of worker {worker.pid}": value for name, value in held.items()}
    return {name: value for name, value in found.items() if value}
