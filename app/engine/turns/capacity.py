"""This worker's limits on turns and agent processes, and the processes kept for a session's next turn."""

import logging
import threading
import time
from collections.abc import Iterable
from dataclasses import dataclass

from ... import store
from ...adapters.turn import Warm
from ...concurrency import spawn
from ...store.sessions import Session
from ..agents import Agent
from ..errors import Overloaded
from ..worker import Worker

log = logging.getLogger("turnwire")


@dataclass(slots=True)
class Kept:
    warm: Warm
    turn_id: int
    since: float


class Capacity:
    def __init__(self, worker: Worker) -> None:
        self._worker = worker
        self._settings = worker.settings
        self._lock = threading.Lock()
        self._turns = 0
        self._processes = 0
        self._kept: dict[str, Kept] = {}  # by session, the longest idle first
        self._closing: set[int] = set()
        worker.signals.on("session", self.drop_if_stale)

    @property
    def idle(self) -> bool:
        return not (self._turns or self._kept or self._closing)

    def refusal(self, agent: Agent) -> Overloaded | None:
        """Why there is no room for a turn of this agent, if there is none."""
        turns, processes = self._settings.max_running_turns, self._settings.max_agent_processes
        if self._turns >= turns:
            return Overloaded(f"This worker is running {turns} turns (max_running_turns)")
        if agent.adapter.spawns_process and self._processes >= processes:
            return Overloaded(f"This worker is running {processes} agent processes (max_agent_processes)", 5)
        return None

    def reserve(self, agent: Agent) -> None:
        with self._lock:
            if refusal := self.refusal(agent):
                raise refusal
            self._turns += 1
            self._processes += agent.adapter.spawns_process

    def release(self, agent: Agent) -> None:
        with self._lock:
            self._turns -= 1
            self._processes -= agent.adapter.spawns_process

    def take(self, session: Session) -> Warm | None:
        """Take the session's warm process, unless the session has changed since that process last ran."""
        kept = self._kept.pop(session.id, None)
        self._trim(self._settings.max_agent_processes - self._processes)
        if kept and kept.turn_id == session.warm_turn:
            return kept.warm
        if kept:
            # Wait for the old process to end, because it may hold a lock on the runtime's session.
            self._close(kept.warm)
        return None

    def keep(self, session_id: str, turn_id: int, warm: Warm) -> bool:
        """Keep a process for the session's next turn. False if it had to be closed instead."""
        self._kept[session_id] = Kept(warm, turn_id, time.monotonic())
        self._trim(self._settings.max_warm_processes if self._worker.stays else 0)
        return session_id in self._kept

    def drop(self, session_ids: Iterable[str]) -> None:
        for session_id in session_ids:
            if kept := self._kept.pop(session_id, None):
                self.discard(kept.warm)

    def drop_all(self) -> None:
        self.drop(list(self._kept))

    def drop_if_stale(self, session_id: str) -> None:
        if kept := self._kept.get(session_id):
            session = store.sessions.get(self._worker.db, session_id)
            if session is None or session.warm_turn != kept.turn_id:
                self.drop([session_id])

    def drop_idle(self) -> None:
        limit = 0 if self._worker.draining else self._settings.warm_seconds
        self.drop([name for name, kept in list(self._kept.items()) if time.monotonic() - kept.since >= limit])

    def discard(self, warm: Warm) -> None:
        self._closing.add(id(warm))
        spawn(lambda: self._close(warm))

    def _close(self, warm: Warm) -> None:
        try:
            warm.close()
        except Exception:
            log.exception("what an adapter kept warm did not close")
        finally:
            self._closing.discard(id(warm))

    def _trim(self, room: int) -> None:
        if (excess := len(self._kept) - room) > 0:
            self.drop(list(self._kept)[:excess])
