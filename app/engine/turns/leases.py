"""Keeps this worker's lease, and takes the turns and ends the processes of workers that lost theirs.

Each renewal of a lease increments the worker's heartbeat counter, `beat`. Another worker counts as dead when
its counter has not changed during several of our own successful renewals. No clocks are compared, so neither
clock skew nor a database outage takes a lease away.
"""

import logging
import os
import random
import socket
import time
from collections.abc import Sequence
from pathlib import Path

import psutil

from ... import store
from ...adapters.process.orphans import end_orphans
from ...concurrency import breathe, spawn
from ...store import Conflict, StoreError, StoreUnavailable
from ...store.turns import StoredTurn
from ...store.workers import WorkerRow
from ..worker import Worker
from . import lifecycle
from .runner import Runner

log = logging.getLogger("turnwire")

BEATS_PER_LEASE = 5
TURNS_PER_COMMIT = 25


def machine() -> str:
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot}/{Path('/proc/self/ns/pid').stat().st_ino}"
    except OSError:
        return socket.gethostname()


def has_exited(pid: int) -> bool:
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.Error:
        return not psutil.pid_exists(pid)


class Leases:
    def __init__(self, worker: Worker, runner: Runner) -> None:
        self._worker = worker
        self._runner = runner
        self._machine = machine()
        self._renewals = 0
        self._resigned = False
        #: Each other worker's last heartbeat counter, and our renewal count when we first saw that value.
        self._beats: dict[str, tuple[int, int]] = {}
        self._orphans_likely = True
        self._strays: set[int] = set()

    def renew(self) -> None:
        worker, viewers, began = self._worker, self._worker.seats.taken, time.monotonic()
        with worker.db.transaction(vital=True) as sql:
            if self._resigned:
                return
            if not store.workers.renew(sql, worker.id, draining=not worker.stays, viewers=viewers):
                if self._renewals:
                    worker.start_afresh()
                    self._runner.capacity.drop_all()
                row = WorkerRow(worker.id, self._machine, os.getpid(), draining=not worker.stays)
                store.workers.insert(sql, row)
        self._renewals += 1
        # Another worker may count its first renewal right after this one, so the lease is certain for one
        # renewal interval less than `lease_seconds`.
        worker.note_lease(until=began + worker.settings.lease_seconds * (1 - 1 / BEATS_PER_LEASE))

    def resign(self) -> None:
        self._resigned = True
        with self._worker.db.transaction(timeout=1, vital=True) as sql:
            store.workers.delete(sql, self._worker.id)

    def patrol(self) -> None:
        self._reconcile()
        self._evict_the_dead()

    def release_unheld_turns(self) -> None:
        """Pause or interrupt the running turns whose worker has lost its lease.

        There may be thousands, so each worker takes its batches in a random order and they share the work.
        """
        unheld = store.turns.unheld(self._worker.db)
        batches = [unheld[at : at + TURNS_PER_COMMIT] for at in range(0, len(unheld), TURNS_PER_COMMIT)]
        random.shuffle(batches)
        for batch in batches:
            self._release(batch)
            breathe()

    def _evict_the_dead(self) -> None:
        renewals, before, beats = self._renewals, self._beats, {}
        others = [other for other in store.workers.everyone(self._worker.db) if other.id != self._worker.id]
        for other in others:
            last, since = before.get(other.id, (-1, 0))
            since = since if other.beat == last else self._renewals
            exited = other.machine == self._machine and has_exited(other.pid)
            if exited or renewals - since >= BEATS_PER_LEASE:
                with self._worker.db.transaction() as sql:
                    evicted = store.workers.evict(sql, other)
                if evicted:
                    log.warning("worker %s (pid %d) lost its lease", other.id, other.pid)
            else:
                beats[other.id] = (other.beat, since)
        self._beats = beats
        if self._orphans_likely or len(beats) < len(others) or before.keys() - beats.keys():
            self._orphans_likely = False
            spawn(self._end_orphans)

    def _end_orphans(self) -> None:
        try:
            end_orphans(self._is_dead)
        except StoreError:
            self._orphans_likely = True

    def _is_dead(self, tag: str) -> bool:
        database, _, worker = tag.partition("/")
        if tag == self._worker.tag or not self._worker.tag.startswith(f"{database}/"):
            return False
        return all(other.id != worker for other in store.workers.everyone(self._worker.db))

    def _reconcile(self) -> None:
        """Make what runs here agree with what the store says runs here."""
        runs = self._runner.runs.copy()
        if store.turns.holds_just(self._worker.db, self._worker.id, runs):
            self._strays = set()
            return
        held = store.turns.held_by(self._worker.db, self._worker.id)
        for turn_id, run in runs.items():
            if turn_id not in held:
                run.let_go("crash")
            elif held[turn_id]:
                run.stop("cancelled")
        # A commit that seemed to fail may have begun a turn that nothing runs. A turn that is just starting
        # looks the same, so release only those that two checks in a row have found.
        before, self._strays = self._strays, held.keys() - self._runner.runs.keys()
        for turn_id in before & self._strays:
            if (turn := store.turns.get(self._worker.db, turn_id)) and turn.worker == self._worker.id:
                self._release([turn])

    def _release(self, turns: Sequence[StoredTurn]) -> None:
        """Take those of the turns that still have the same worker from it, in one commit."""
        try:
            with self._worker.db.transaction() as sql:
                steps = [
                    self._runner.endings.release(sql, *locked, "crash")
                    for turn in turns
                    if (locked := lifecycle.lock(sql, turn)) and locked[1].worker == turn.worker
                ]
        except StoreUnavailable:
            raise
        except Exception as error:
            if len(turns) > 1:  # one turn's trouble must not hold the others back
                for turn in turns:
                    self._release([turn])
            elif not isinstance(error, Conflict):  # its worker has just written, and the next check decides
                log.exception("a turn of session %s could not be taken from its worker", turns[0].session_id)
        else:
            for step in steps:
                self._runner.announce(step)
