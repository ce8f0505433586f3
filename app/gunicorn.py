"""gunicorn's gevent worker, with a drain. The stock worker waits for connections, but not for turns."""

import atexit
import gc
import math
import os
import resource
import socket
import time
import traceback
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from types import FrameType
from typing import TYPE_CHECKING, Any, NoReturn

import gevent
import gevent.socket
import psutil
from gevent.server import StreamServer
from gunicorn.arbiter import Arbiter
from gunicorn.sock import ssl_context
from gunicorn.workers.ggevent import GeventWorker

from .gunicorn_handover import is_claimed, is_stopping

if TYPE_CHECKING:
    from .engine.engine import Engine

#: Connections beyond `max_streams`, so that a full worker still accepts a Stop and a health check.
SPARE_CONNECTIONS = 1000
#: After the drain's deadline, interrupting the last turns may take this long.
INTERRUPT_SECONDS = 6
#: A connection that was just accepted has this long to send its request before the worker exits.
REQUEST_SECONDS = 3


class ClientSocket(gevent.socket.socket):
    """Tries a plain `send` first, since gevent's `sendall` makes an extra system call even for one token."""

    __slots__ = ()

    def sendall(self, data: Any, flags: int = 0) -> None:
        if (sent := self.send(data, flags)) < len(data):
            super().sendall(memoryview(data)[sent:], flags)


class Worker(GeventWorker):  # type: ignore[misc]
    engines: Sequence["Engine"] = ()
    requests_in_flight = 0
    #: The greenlet that goes on accepting connections after SIGTERM. It is true for as long as it runs.
    lingering: "gevent.Greenlet[..., None] | None" = None

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.connections = 0
        #: The connections that wait for a request, the longest idle first. Each maps to the time until which
        #: a drain waits for that request.
        self.idle: dict[socket.socket, float] = {}

    def load_wsgi(self) -> None:
        """Start the engines at boot, so that they end a dead worker's turns before any request arrives."""
        from .settings import ConfigError  # a module that the master imported would outlast a reload

        try:
            super().load_wsgi()
        except ConfigError as error:
            self._fail_to_boot(error)
        self._start_engines()
        streams = sum(engine.settings.max_streams for engine in self.engines)
        self.worker_connections: int = max(self.cfg.worker_connections, streams + SPARE_CONNECTIONS)
        turns = sum(engine.settings.max_running_turns for engine in self.engines)
        _allow_open_files(self.worker_connections + turns + SPARE_CONNECTIONS)
        patience = max((engine.settings.write_timeout_seconds for engine in self.engines), default=0)
        for listener in self.sockets:
            _drop_vanished_clients(listener, patience)
        # Without this, each full garbage collection would walk every imported module while all streams wait.
        gc.freeze()
        # With `--preload`, a frozen log handler would outlive gevent at exit, and print a traceback.
        atexit.register(gc.unfreeze)

    def run(self) -> None:
        try:
            serving = gevent.spawn(super().run)
            while not (serving.dead or all(listener.fileno() < 0 for listener in self.sockets)):
                serving.join(0.5 if self.alive else 0.02)
            self._drain()
        finally:  # also on SIGINT and SIGQUIT, which ask for an immediate stop
            for engine in self.engines:
                engine.drain(0)

    def handle_exit(self, *arguments: Any) -> None:
        """Begin draining on SIGTERM at once, since gunicorn's own loop may take a second to notice it."""
        super().handle_exit(*arguments)
        for engine in self.engines:
            engine.worker.begin_draining()
        if is_stopping() and self.lingering is None:
            # gunicorn is about to close the originals.
            copies = [listener.dup() for listener in self.sockets if listener.fileno() >= 0]
            self.lingering = gevent.spawn(self._linger, copies)

    def handle_abort(self, number: int, frame: FrameType | None) -> NoReturn:
        """Exit at once on gunicorn's timeout, because the master starts a new worker only after that.

        gunicorn's own `SystemExit` ends only the stalled greenlet, and a drain would follow. The other
        workers end this one's turns and agent processes, as they do after a kill.
        """
        try:
            self.log.critical("The worker stalled here:\n%s", "".join(traceback.format_stack(frame)).rstrip())
            self.cfg.worker_abort(self)
        finally:
            os._exit(1)

    def handle(self, listener: socket.socket, client: Any, address: Any) -> None:
        if type(client) is gevent.socket.socket:  # a TLS socket is left as it is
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
        """Mark a connection as idle.

        A full pool accepts no new clients, so when it is nearly full the longest idle connection is closed.
        """
        if self.idle and self.connections > self.worker_connections - SPARE_CONNECTIONS // 10:
            del self.idle[oldest := next(iter(self.idle))]
            # Shut down a duplicate of the socket, or gevent would raise in the greenlet that reads it. A
            # request that has already arrived is still read.
            with suppress(OSError), socket.fromfd(oldest.fileno(), oldest.family, oldest.type) as copy:
                copy.shutdown(socket.SHUT_RD)
        self.idle[client] = awaited_until

    def _start_engines(self) -> None:
        """Retry while the database is unavailable: if one worker fails to boot, gunicorn stops them all."""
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
                self._fail_to_boot(error)
            self.notify()
            gevent.sleep(0.5)
        raise SystemExit

    def _fail_to_boot(self, error: Exception) -> NoReturn:
        self.log.error("%s", error)
        raise SystemExit(Arbiter.WORKER_BOOT_ERROR) from None

    def serving(self) -> bool:
        awaited_until = max(self.idle.values(), default=-math.inf)
        return bool(self.lingering or self.requests_in_flight) or time.monotonic() < awaited_until

    def siblings(self) -> set[int]:
        try:
            return {child.pid for child in psutil.Process(self.ppid).children()}
        except psutil.Error:
            return set()

    def _linger(self, listeners: Sequence[socket.socket]) -> None:
        """Accept connections while a turn's clients have no other server, and none wants the address."""
        tls = {"ssl_context": ssl_context(self.cfg)} if self.cfg.is_ssl else {}
        servers = [
            StreamServer(listener, partial(self.handle, listener), spawn=self.worker_connections, **tls)
            for listener in listeners
        ]
        for server in servers:
            server.start()
        for engine in self.engines:
            engine.succession.watch(self.siblings())
        while any(engine.succession.must_listen for engine in self.engines):
            if any(is_claimed(server.address) for server in servers):
                break
            gevent.sleep(0.05)
        for server in servers:
            server.close()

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
    """Make TCP drop a client that acknowledges nothing for `seconds`.

    Heartbeats never fill the send buffer, so no write times out, and TCP would retry for about 15 minutes.
    """
    if hasattr(socket, "TCP_USER_TIMEOUT") and listener.family != socket.AF_UNIX:
        milliseconds = min(math.ceil(seconds * 1000), 2**31 - 1)
        # Accepted sockets inherit this option.
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, milliseconds)
