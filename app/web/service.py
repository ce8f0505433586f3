"""One application's Turnwire: its settings and agents, and an engine in each process that serves it."""

import atexit
import logging
import math
import os
import signal
import sys
import threading
import time
import weakref
from collections.abc import Callable
from typing import cast

from flask import Flask, Request, current_app, request

from ..concurrency import spawn
from ..engine.agents import Agents
from ..engine.engine import Engine
from ..engine.errors import StoreError
from ..engine.host import Host
from ..settings import Settings

log = logging.getLogger("turnwire")

Authenticate = Callable[[Request], object]

#: How long the host's own requests wait before they try again to start an engine that failed to.
RETRY_SECONDS = 10

#: The gunicorn worker finds the services here, because middleware may hide the Flask app from it.
SERVICES: "weakref.WeakSet[Service]" = weakref.WeakSet()


class Service:
    def __init__(
        self,
        settings: Settings,
        url_prefix: str = "",
        authenticate: Authenticate | None = None,
        host: Host | None = None,
    ) -> None:
        self.settings = settings
        self.agents = Agents(settings)
        self.url_prefix = url_prefix
        self.authenticate = authenticate
        self.host = host or Host()
        #: The process in which the app has had a request, and when it last tried to start the engine.
        self._serving_in: int | None = None
        self._woken_at = -math.inf
        self._engines: dict[int, Engine] = {}
        self._starting: dict[int, threading.Lock] = {}
        SERVICES.add(self)
        _exit_cleanly_under_flask_run()

    @property
    def engine(self) -> Engine:
        """The engine of a process that serves requests, and so takes any user's turns."""
        pid = self._serving_in = os.getpid()
        engine = self._engines.get(pid)
        return engine if engine and engine.worker.serving else self.any_engine

    @property
    def any_engine(self) -> Engine:
        """Started at first use, which comes after any fork and any monkey-patching.

        In a process that has served no request, such as a cron job, it is a guest.
        """
        pid = os.getpid()
        if pid not in self._engines:
            with self._starting.setdefault(pid, threading.Lock()):
                if pid not in self._engines:
                    serving = self._serving_in == pid
                    self._engines[pid] = Engine(self.settings, self.agents, self.host, serving=serving)
                    atexit.register(self._shut_down)
        engine = self._engines[pid]
        engine.worker.serving = self._serving_in == pid
        return engine

    def note_request(self, app: Flask, **signal: object) -> None:
        """Start the engine at the host's first request of any kind, so that stored prompts get to run.

        Flask's test client names no server, so a host's own tests leave our database alone.
        """
        pid = self._serving_in = os.getpid()
        if engine := self._engines.get(pid):
            engine.worker.serving = True
        elif "SERVER_SOFTWARE" in request.environ and time.monotonic() > self._woken_at + RETRY_SECONDS:
            self._woken_at = time.monotonic()
            spawn(self._start)

    def _start(self) -> None:
        try:
            _ = self.engine
        except StoreError as error:
            log.warning("Turnwire has not started: %s", error)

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
        signal.signal(signal.SIGTERM, _exit_once)


def _exit_once(number: int, frame: object) -> None:
    """A process group's signal arrives twice under `make`, and a second exit would cut the drain short."""
    signal.signal(number, lambda number, frame: None)
    sys.exit(128 + number)


def current_service() -> Service:
    return cast(Service, current_app.extensions["turnwire"])
