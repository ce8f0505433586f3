"""Real servers on one database, and the means to break them.

Each node has a port of its own and, unless told otherwise, one worker. So a test chooses its worker.
"""

import json
import resource
import socket
import sqlite3
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import chdir, closing, contextmanager, nullcontext, suppress

import psutil
import psycopg

from tests.support.client import wait_for
from tests.support.server import BIN, ROOT, Server
from turnwire import store

PROBED = [BIN / "gunicorn", "-c", ROOT / "tests/faults/probe.py", "--pythonpath", ROOT]
#: An agent with a process of its own. Its prompt is Python.
FAKE = {"runtime": "acp", "command": [sys.executable, ROOT / "tests/support/fake_agent.py"]}

REFUSE_WRITES = """
CREATE FUNCTION no_room() RETURNS trigger LANGUAGE plpgsql AS
$$ BEGIN RAISE disk_full USING MESSAGE = 'could not extend file: No space left on device'; END $$
"""
GROWING_TABLES = ("sessions", "turns", "messages", "journal")


class Node(Server):
    @property
    def worker(self):
        [worker] = self.workers
        return worker

    def held_by(self, worker):
        """What the worker's probe reports. None while it starts."""
        with socket.socket(socket.AF_UNIX) as probe, suppress(OSError):
            with chdir(self.folder):  # a socket's path has to be short
                probe.connect(f"probe-{worker.pid}")
            probe.settimeout(30)
            with probe.makefile() as answer:
                return json.loads(answer.read() or "null")

    def count(self, what):
        return (self.held_by(self.worker) or {}).get(what)

    def await_workers(self, *, replacing=()):
        def ready():
            workers = self.workers
            fresh = len(workers) == self.settings.get("workers", 1) and not {*workers} & {*replacing}
            return fresh and all(map(self.held_by, workers))

        wait_for(ready, 90, "the workers to start")

    def kill_worker(self):
        """`kill -9`. The master starts another."""
        (worker := self.worker).kill()
        return worker


class Cluster:
    def __init__(self, folder, database_url, *, nodes=2, flags=(), app="wsgi:app", **settings):
        self.folder = folder
        self.database_url = database_url
        self.on_sqlite = database_url.startswith("sqlite")
        settings = {
            "database_url": database_url,
            "heartbeat_seconds": 0.3,
            "agents": {"fake": FAKE},
        } | settings
        self.nodes = [Node(folder, command=[*PROBED, app, *flags], **settings) for _ in range(nodes)]
        self.db = None

    def __enter__(self):
        """They start together on an empty database, so every cluster also races to migrate it."""
        try:
            with ThreadPoolExecutor() as pool:
                list(pool.map(Node.launch, self.nodes))
            for node in self.nodes:
                node.await_workers()
            self.db = store.connect(self.database_url)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *error):
        for node in self.nodes:
            node.close()
        for process in self.processes():
            with suppress(psutil.NoSuchProcess):
                process.kill()
        if self.db:
            self.db.close()

    def __iter__(self):
        return iter(self.nodes)

    @property
    def running(self):
        return [node for node in self if node.process.poll() is None]

    def processes(self):
        """All that these servers started, known by the scratch home folder that only they were given."""
        everyone = psutil.process_iter(["environ", "status"])
        home = str(self.nodes[0].home)
        return {
            process
            for process in everyone
            if (process.info["environ"] or {}).get("HOME") == home and process.info["status"] != "zombie"
        }

    def agent_processes(self):
        return self.processes() - {each for node in self.running for each in (node.process, *node.workers)}

    def turn(self, ids):
        return store.turns.by_stream(self.db, ids["stream_id"])

    def await_status(self, ids, status, seconds=60):
        wait_for(lambda: self.turn(ids).status == status, seconds, f"the turn to be {status}")

    def node_of(self, ids):
        """The node whose worker began the turn."""
        [(pid,)] = self.db.run("SELECT pid FROM workers WHERE id = ?", self.turn(ids).worker)
        return next(node for node in self.running if pid in [worker.pid for worker in node.workers])

    def rows(self, table):
        return self.db.run(f"SELECT count(*) FROM {table}")[0][0]

    @contextmanager
    def write_lock(self):
        """Another program holds the database: all can read, none can write."""
        if self.on_sqlite:
            path = self.database_url.removeprefix("sqlite:///")
            with closing(sqlite3.connect(path, timeout=60, isolation_level=None)) as other:
                other.execute("BEGIN IMMEDIATE")
                yield
        else:
            with self._tables_locked("EXCLUSIVE"):
                yield

    @contextmanager
    def frozen(self, node):
        """Between two transactions: a process that stops inside one keeps SQLite's only write lock."""
        worker = node.worker
        try:
            with self.write_lock() if self.on_sqlite else nullcontext():
                worker.suspend()
                wait_for(lambda: worker.status() == psutil.STATUS_STOPPED)
            yield
        finally:
            worker.resume()

    @contextmanager
    def full_disk(self):
        """Filling a real one takes root. The kernel refuses SQLite's writes, and a trigger PostgreSQL's."""
        if self.on_sqlite:
            limits = {node.worker: node.worker.rlimit(resource.RLIMIT_FSIZE) for node in self}
            with self.write_lock():
                for worker, (_, hard) in limits.items():
                    worker.rlimit(resource.RLIMIT_FSIZE, (0, hard))
            try:
                yield
            finally:
                for worker, limit in limits.items():
                    worker.rlimit(resource.RLIMIT_FSIZE, limit)
        else:
            with self._tables_locked("ACCESS EXCLUSIVE") as other:
                other.execute(REFUSE_WRITES)
                for table in GROWING_TABLES:
                    other.execute(f"CREATE TRIGGER jam BEFORE INSERT ON {table} EXECUTE FUNCTION no_room()")
            try:
                yield
            finally:
                with self._tables_locked("ACCESS EXCLUSIVE") as other:
                    other.execute("DROP FUNCTION no_room CASCADE")

    @contextmanager
    def _tables_locked(self, mode):
        def lock():
            """It backs off quickly, since it may be in a deadlock with a server."""
            with suppress(psycopg.errors.LockNotAvailable, psycopg.errors.DeadlockDetected):
                return other.execute(f"LOCK {', '.join(GROWING_TABLES)}, workers IN {mode} MODE")
            return other.rollback()

        with psycopg.connect(self.database_url, options="-c lock_timeout=200") as other:
            wait_for(lock, 60)
            yield other
