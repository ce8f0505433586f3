"""The row that finds what one database takes: several processes commit to the journal as fast as they can."""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing

from tests.bench.figures import Figure
from tests.support.postgres import Postgres
from tests.support.records import add_session, add_turn
from turnwire import store

WRITERS = 4
SECONDS = 1.5
TURNS = 100


def commit_rate(url, turns, start, seconds):
    """Each commit has a delta of each of `turns`. The time includes the checkpoint that they make due."""
    with closing(store.connect(url)) as db:
        turn_ids = [add_turn(db, add_session(db)).id for _ in range(turns)]
        start.wait()
        began, commits = time.perf_counter(), 0
        while not commits or time.perf_counter() < began + seconds:
            commits += 1
            store.journal.commit(db, [(turn_id, commits, commits, b'[" word"]') for turn_id in turn_ids])
        start.wait()
        db.maintain()
        rate = commits / (time.perf_counter() - began)
        assert store.journal.lasts(db, turn_ids) == dict.fromkeys(turn_ids, commits)
    return rate


async def database(rig):
    urls = {
        "SQLite": f"sqlite:///{rig.folder}/turnwire.db",
        "PostgreSQL": rig.stack.enter_context(Postgres(fsync="on")).new_database(),
    }
    processes = multiprocessing.get_context("spawn")
    start = rig.stack.enter_context(processes.Manager()).Barrier(WRITERS, timeout=120)
    writers = rig.stack.enter_context(ProcessPoolExecutor(WRITERS, processes))

    def rate(url, turns):
        jobs = [
            writers.submit(commit_rate, url, turns, start, SECONDS * rig.size.scale) for _ in range(WRITERS)
        ]
        return sum(job.result() for job in jobs)

    rounds = range(min(3, rig.size.rounds))
    for name, url in urls.items():
        store.connect(url).close()
        load = f"One {name} database, {WRITERS} writers"
        yield Figure(f"{load}: commits of one event", "a second", [rate(url, 1) for _ in rounds])
        events = [TURNS * rate(url, TURNS) for _ in rounds]
        yield Figure(f"{load}: events, from {TURNS} turns in each commit", "a second", events)
