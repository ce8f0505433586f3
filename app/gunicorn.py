"""gunicorn's gevent worker, taught to drain. On its own it waits for connections, and not for turns."""

import gc
import math
import resource
import socket
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import gevent
import gevent.socket
import psutil
from gunicorn.arbiter import Arbiter
from gunicorn.workers.ggevent import GeventWorker

if TYPE_CHECKING:
    from .engine.engine import Engine

#: A worker with all its streams open must still take a Stop and a health check.
SPARE_CONNECTIONS = 1000
#: After the drain's deadline, interrupting the last turns may take this long.
INTERRUPT_SECONDS = 6
#: A connection that was just accepted has this long to send its request before the worker exits.
REQUEST_SECONDS = 3


class ClientSocket(gevent.socket.socket):
    """gevent's `sendall` prepares for megabytes, with a system call, even to send one token."""

    __slots__ = ()

    def sendall(self, data: Any, flags: int = 0) -> None:
        if (sent := self.send(data, flags)) < len(data):
            super().sendall(memoryview(data)[sent:], flags)


class Worker(GeventWorker):  # type: ignore[misc]
    engines: Sequence["Engine"] = ()
    requests_in_flight = 0

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.connections = 0
        #: Those that wait for a request, the longest idle first, and until when a drain waits for it.
        self.idle: dict[socket.socket, float] = {}

    def load_wsgi(self) -> None:
        """Start the engines with the worker, so that a dead one's turns end without waiting for a request."""
        super().load_wsgi()
        self._start_engines()
        streams = sum(engine.settings.max_streams for engine in self.engines)
        self.worker_connections: int = max(self.cfg.worker_connections, streams + SPARE_CONNECTIONS)
        turns = sum(engine.settings.max_running_turns for engine in self.engines)
        _allow_open_files(self.worker_connections + turns + SPARE_CONNECTIONS)
        patience = max((engine.settings.write_timeout_seconds for engine in self.engines), default=0)
        for listener in self.sockets:
            _drop_vanished_clients(listener, patience)
        gc.freeze()  # or each full collection would walk every imported module, while all streams wait

    def run(self) -> None:
        try:
            serving = gevent.spawn(super().run)
            while not (serving.dead or all(listener.fileno() < 0 for listener in self.sockets)):
                serving.join(0.5 if self.alive else 0.02)
            self._drain()
        finally:  # also on SIGINT and SIGQUIT, which mean now
            for engine in self.engines:
                engine.drain(0)

    def handle_exit(self, *arguments: Any) -> None:
        """SIGTERM, which gunicorn's own loop may take a second to notice."""
        super().handle_exit(*arguments)
        for engine in self.engines:
            engine.worker.begin_draining()

    def handle(self, listener: socket.socket, client: Any, address: Any) -> None:
        if type(client) is gevent.socket.socket:  # and not one with TLS
            client.__class__ = ClientSocket
        self.connections += 1
        try:
            self._note_idle(client, time.monotonic() + REQUEST_SECONDS)
            super().handle(listener, client, address)
        finally:
            self.connections -= 1
            self.idle.pop(client, None)

    def handle_request(self, listener_name: Any, request: Any, client: socket.socket, address: Any) -> None:
        self.idle.pop(client, None)
        self.requests_in_flight += 1
        try:
            super().handle_request(listener_name, request, client, address)
        except TimeoutError:  # a reader that stalled is no error of ours
            raise StopIteration from None
        finally:
            self.requests_in_flight -= 1
        self._note_idle(client)

    def _note_idle(self, client: socket.socket, awaited_until: float = -math.inf) -> None:
        """A full pool accepts nobody, so when it is nearly full the connection longest idle makes way."""
        if self.idle and self.connections > self.worker_connections - SPARE_CONNECTIONS // 10:
            del self.idle[oldest := next(iter(self.idle))]
            # Through a copy, or gevent would raise in its reader. A request that has arrived is still read.
            with suppress(OSError), socket.fromfd(oldest.fileno(), oldest.family, oldest.type) as copy:
                copy.shutdown(socket.SHUT_RD)
        self.idle[client] = awaited_until

    def _start_engines(self) -> None:
        """Wait out a database that is away: if one worker fails to boot, gunicorn stops them all."""
        from .store import StoreError, StoreUnavailable
        from .web.service import SERVICES  # these import `ssl`, which has to follow gevent's patching

        complaint = None
        while self.alive:
            try:
                self.engines = [service.engine for service in SERVICES]
                return
            except StoreUnavailable as error:
                if str(error) != complaint:
                    self.log.warning("%s; will keep trying", complaint := str(error))
            except StoreError as error:
                self.log.error("%s", error)
                raise SystemExit(Arbiter.WORKER_BOOT_ERROR) from None
            self.notify()
            gevent.sleep(0.5)
        raise SystemExit

    def serving(self) -> bool:
        return bool(self.requests_in_flight) or time.monotonic() < max(self.idle.values(), default=-math.inf)

    def siblings(self) -> set[int]:
        try:
            return {child.pid for child in psutil.Process(self.ppid).children()}
        except psutil.Error:
            return set()

    def _drain(self) -> None:
        """Wait for turns and requests, but not for connections that are merely kept alive."""
        deadline = time.monotonic() + self.cfg.graceful_timeout
        seconds = max(0, self.cfg.graceful_timeout - INTERRUPT_SECONDS)
        drains = [
            gevent.spawn(engine.drain, min(engine.settings.drain_seconds, seconds), self)
            for engine in self.engines
        ]
        while time.monotonic() < deadline:
            self.notify()
            gevent.sleep(0.05)
            if all(drain.dead for drain in drains) and not self.requests_in_flight:
                return


def _allow_open_files(wanted: int) -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft != resource.RLIM_INFINITY and soft < wanted:
        resource.setrlimit(resource.RLIMIT_NOFILE, (wanted if hard < 0 else min(wanted, hard), hard))


def _drop_vanished_clients(listener: socket.socket, seconds: float) -> None:
    """Heartbeats never fill a buffer, so no write times out, and TCP would retry for a quarter of an hour."""
    if hasattr(socket, "TCP_USER_TIMEOUT") and listener.family != socket.AF_UNIX:
        milliseconds = min(math.ceil(seconds * 1000), 2**31 - 1)
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, milliseconds)  # clients inherit it
