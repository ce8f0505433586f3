"""Kills, freezes and reloads the workers that hold turns, several at a time."""

import random
import signal
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import count

from tests.support.client import wait_for
from turnwire import store

HOLDERS = "SELECT turns.id, pid FROM turns JOIN workers ON workers.id = worker WHERE expires_at IS NULL"
SPARE_ROUNDS = 3


class Saboteur:
    def __init__(self, cluster, seed, calm):
        """It stops early once `calm` is set, and sets that itself when it has finished."""
        self.counts = Counter()
        self._cluster = cluster
        self._seed = seed
        self._calm = calm
        self._lease = cluster.nodes[0].settings["lease_seconds"]
        self._free = {node.worker.pid: node for node in cluster}
        self._lock = threading.Lock()

    def run(self, rounds, is_lacking):
        """A round is 20 faults. While the run `is_lacking` something, up to `SPARE_ROUNDS` more follow."""
        chance, numbers = random.Random(self._seed), count()
        faults = [self.kill] * 9 + [self.freeze] * 4 + [self.stall] * 2 + [self.reload] * 5
        try:
            # One node is always spared, so that there is a worker to take turns over.
            with ThreadPoolExecutor(len(self._cluster.nodes) - 1) as pool:
                for planned in [faults * rounds, *[faults] * SPARE_ROUNDS]:
                    chance.shuffle(planned)
                    list(pool.map(self._strike, planned, numbers))
                    if not is_lacking():
                        break
        finally:
            self._calm.set()

    def kill(self, node, chance):
        node.await_workers(replacing=[node.kill_worker()])

    def reload(self, node, chance):
        old = node.workers
        node.process.send_signal(signal.SIGHUP)
        node.await_workers(replacing=old)

    def freeze(self, node, chance):
        """Past its lease. It wakes while its turns are being taken from it, or when they run elsewhere."""
        pid, deadline = node.worker.pid, time.monotonic() + 3 * self._lease

        def is_evicted():
            return all(worker.pid != pid for worker in store.workers.everyone(self._cluster.db))

        with self._cluster.frozen(node):
            # On PostgreSQL it may have stopped with a lock on its own lease, which nobody can then take.
            wait_for(lambda: is_evicted() or time.monotonic() > deadline)
            with self._lock:
                self.counts["leases lost by freezing"] += is_evicted()
            time.sleep(chance.uniform(0, 1.5))

    def stall(self, node, chance):
        with self._cluster.frozen(node):
            time.sleep(chance.uniform(0.1, 0.8) * self._lease)

    def _strike(self, fault, number):
        chance = random.Random(f"{self._seed}/{number}")
        if self._calm.is_set() or self._calm.wait(chance.uniform(0, 1)):
            return
        with self._holder(chance) as node:
            fault(node, chance)
        with self._lock:
            self.counts.update(["faults", f"{fault.__name__}s"])

    @contextmanager
    def _holder(self, chance):
        """A node whose worker holds a turn. Sometimes it must have begun or resumed that turn just now."""
        db = self._cluster.db
        stale = set(db.run(HOLDERS)) if chance.random() < 0.3 else set()

        def take():
            pids = [pid for turn_id, pid in db.run(HOLDERS) if (turn_id, pid) not in stale]
            with self._lock:
                if pids := sorted(pid for pid in pids if pid in self._free):
                    return self._free.pop(chance.choice(pids))
            return None

        try:
            node = wait_for(take, 60, "a worker to hold a turn")
            yield node
            with self._lock:
                self._free[node.worker.pid] = node
        except BaseException:
            self._calm.set()
            raise
