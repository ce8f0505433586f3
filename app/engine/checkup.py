"""Asks the store and the agents whether they are ready. The agents are asked all at once."""

import logging
import time
from collections.abc import Iterable
from concurrent.futures import Future
from contextlib import closing
from functools import partial
from weakref import WeakKeyDictionary

from ..adapters import Readiness
from ..concurrency import spawn
from ..settings import Settings
from ..store import StoreError, Unsuitable
from .agents import Agent
from .users.keys import Keys
from .worker import open_store

log = logging.getLogger("turnwire")

#: A check may start a process, so its result is shared for this long.
FRESH_SECONDS = 5
PATIENCE_SECONDS = 30

#: When each agent's latest check began, and its result.
_latest: WeakKeyDictionary[Agent, tuple[float, Future[Readiness]]] = WeakKeyDictionary()


def check_store(settings: Settings, *, has_local_mode: bool) -> Readiness:
    try:
        with closing(open_store(settings)) as db:
            with db.transaction():  # a locked or read-only store fails here
                access = "with keys" if Keys(db).exist() else "no keys" + " (local mode)" * has_local_mode
            return Readiness(True, f"{db.name}, {access}", db.version)
    except Unsuitable as error:
        return Readiness(False, str(error))
    except StoreError as error:
        setting = "TURNWIRE_DATABASE_URL" if settings.database_url else "TURNWIRE_HOME"
        return Readiness(False, f"{str(error).strip()}\nFix that, or point {setting} elsewhere.")


def check(agents: Iterable[Agent]) -> dict[str, Readiness]:
    checks = {agent.name: _begin(agent) for agent in agents}
    deadline = time.monotonic() + PATIENCE_SECONDS
    results = {}
    for name, pending in checks.items():
        try:
            results[name] = pending.result(max(0, deadline - time.monotonic()))
        except TimeoutError:
            results[name] = Readiness(False, f"It did not answer within {PATIENCE_SECONDS} seconds")
    return results


def _begin(agent: Agent) -> Future[Readiness]:
    began, pending = _latest.get(agent, (0, None))
    if pending is None or (pending.done() and time.monotonic() - began > FRESH_SECONDS):
        pending = Future()
        _latest[agent] = (time.monotonic(), pending)
        spawn(partial(_check, agent, pending))
    return pending


def _check(agent: Agent, pending: Future[Readiness]) -> None:
    try:
        pending.set_result(agent.adapter.check())
    except Exception as error:
        log.exception("checking the agent %s failed", agent.name)
        pending.set_result(
            Readiness(False, f"Its check crashed ({type(error).__name__}); see the server's log")
        )
