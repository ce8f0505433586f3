"""Has runtimes erase the sessions that ours no longer use. What fails is tried again, ever less often."""

import logging
import threading
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from weakref import WeakValueDictionary

from ... import store
from ...adapters import AgentError
from ...adapters.events import now_ms
from ...adapters.process.adapter import ProcessAdapter
from ...adapters.process.erasure import OwnHome
from ...adapters.process.orphans import end_processes_in
from ...concurrency import new_flag, spawn
from ...store import StoreError
from ...store.users import removal
from ...store.users.traces import Trace
from ..agents import Agents
from ..projects import folders
from ..worker import Worker

log = logging.getLogger("turnwire")

#: How long a deletion waits for the runtime. After that the erasure goes on in the background.
WAIT_SECONDS = 10
#: How many users' erasures a worker runs at once. Each may start a process.
AT_ONCE = 4
TRACES_PER_ATTEMPT = 500


class Transcripts:
    def __init__(self, worker: Worker, agents: Agents) -> None:
        self._worker = worker
        self._db = worker.db
        self._agents = agents
        self._slots = threading.Semaphore(AT_ONCE)
        self._by_user: WeakValueDictionary[str, threading.Semaphore] = WeakValueDictionary()

    def erase_soon(self, user: str) -> None:
        """Erase the user's traces that are due, and wait for a while."""
        if not store.traces.any_due(self._db, user, now_ms()):
            return
        done = new_flag()

        def work() -> None:
            try:
                with suppress(StoreError):  # its traces stay due
                    self._attempt(user)
            finally:
                done.set()

        spawn(work)
        done.wait(WAIT_SECONDS)

    def erase_overdue(self) -> None:
        """A process that serves no requests leaves this to others, since it may not have their files."""
        for user in store.traces.owners_due(self._db, now_ms()) if self._worker.stays else ():
            if user not in self._by_user:
                self.erase_soon(user)

    def erase_now(self, user: str) -> list[str]:
        """Erase all of the user's released traces, due or not. Returns why any remain."""
        with self._lock_of(user):
            return self._erase(user, store.traces.released_of(self._db, user))

    def _lock_of(self, user: str) -> threading.Semaphore:
        return self._by_user.setdefault(user, threading.Semaphore())

    def _attempt(self, user: str) -> None:
        now, pause_ms = now_ms(), int(self._worker.settings.lease_seconds * 1000)
        with self._lock_of(user), self._slots:
            while not self._worker.draining and store.traces.any_due(self._db, user, now):
                with self._db.transaction(use_reserve=True) as sql:
                    traces = store.traces.claim(sql, user, now, pause_ms, TRACES_PER_ATTEMPT)
                for problem in self._erase(user, traces):
                    log.warning("a deleted session's transcript remains for now: user=%r %r", user, problem)

    def _erase(self, user: str, traces: Sequence[Trace]) -> list[str]:
        groups, problems = defaultdict(list), []
        for trace in traces:
            groups[trace.agent, trace.in_home].append(trace)
        for (name, in_home), group in groups.items():
            try:
                self._erase_group(user, name, in_home, group)
            except Exception as error:
                if not isinstance(error, AgentError | OSError):
                    log.exception("the agent %s crashed while erasing sessions", name)
                problems.append(f"The agent {name}: {error}")
            else:
                removal.in_slices(self._db, partial(store.traces.delete, owner=user, traces=iter(group)))
        return problems

    def _erase_group(self, user: str, name: str, in_home: bool, traces: Sequence[Trace]) -> None:
        homes = self._homes(user, name) if in_home else []
        if in_home and not homes:
            return
        sessions = sorted({trace.session for trace in traces})
        if (agent := self._agents.find(name)) is None:
            raise AgentError(f"It is no longer configured, and has the sessions {', '.join(sessions)}")
        if agent.adapter.spawns_process:
            # A process that is only now being closed, by any worker, could still write to its transcript.
            end_processes_in(self._worker.tag, {trace.session_id for trace in traces if trace.is_orphan})
        if not in_home:
            agent.adapter.erase_sessions(sessions)
        elif isinstance(agent.adapter, ProcessAdapter):
            for home in homes:
                agent.adapter.erase_in(home, sessions)

    def _homes(self, user: str, agent: str) -> list[OwnHome]:
        """There are two if the agent's `sandbox` setting has changed."""
        settings, tag = self._worker.settings, self._worker.tag
        return [
            OwnHome(path, sandboxed, user, tag, folders.private(settings))
            for sandboxed in (False, True)
            if (path := folders.homes_of(settings, user, sandboxed=sandboxed) / agent).is_dir()
        ]
