"""One application's Turnwire: its settings and agents, and an engine in each process that serves it."""

import atexit
import os
import signal
import sys
import threading
import weakref
from collections.abc import Callable
from typing import cast

from flask import Request, current_app

from ..engine.agents import Agents
from ..engine.engine import Engine
from ..settings import Settings

Authenticate = Callable[[Request], object]

#: The gunicorn worker finds the services here, because middleware may hide the Flask app from it.
SERVICES: "weakref.WeakSet[Service]" = weakref.WeakSet()


class Service:
    def __init__(self, settings: Settings, url_prefix: str, authenticate: Authenticate | None) -> None:
        self.settings = settings
        self.agents = Agents(settings)
        self.url_prefix = url_prefix
        self.authenticate = authenticate
        self._engines: dict[int, Engine] = {}
        self._starting: dict[int, threading.Lock] = {}
        SERVICES.add(self)
        _exit_cleanly_under_flask_run()

    @property
    def engine(self) -> Engine:
        """Started at first use, which comes after any fork and any monkey-patching."""
        pid = os.getpid()
        if pid not in self._engines:
            with self._starting.setdefault(pid, threading.Lock()):
                if pid not in self._engines:
                    self._engines[pid] = Engine(self.settings, self.agents)
                    atexit.register(self._shut_down)
        return self._engines[pid]

    def _shut_down(self) -> None:
        """Drain at exit. Under gunicorn, turns get time to finish; a development server stops at once."""
        if engine := self._engines.get(os.getpid()):
            patient = os.environ.get("SERVER_SOFTWARE", "").startswith("gunicorn")
            engine.drain(self.settings.drain_seconds if patient else 0)


def _exit_cleanly_under_flask_run() -> None:
    """Make SIGTERM a normal exit, which ends our agents. `flask run` does that only with its reloader."""
    on_main_thread = threading.current_thread() is threading.main_thread()
    if (
        os.getenv("FLASK_RUN_FROM_CLI")
        and on_main_thread
        and signal.getsignal(signal.SIGTERM) is signal.SIG_DFL
    ):
        signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))


def current_service() -> Service:
    return cast(Service, current_app.extensions["turnwire"])
