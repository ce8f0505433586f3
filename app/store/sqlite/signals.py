"""Signals between the workers of one machine: a Unix datagram socket each, in a folder by the database."""

import logging
import math
import os
import socket
import time
from contextlib import suppress
from pathlib import Path

import orjson

from ...concurrency import spawn
from ..signals import Keys, Kind, Signals

log = logging.getLogger("turnwire")

HELLO = b"hello"
GOODBYE = b""
#: A hello can be lost like any signal, so the folder is also listed this often.
RELIST_SECONDS = 2


class SocketSignals(Signals):
    def __init__(self, folder: Path, worker: str) -> None:
        super().__init__()
        folder.mkdir(mode=0o700, exist_ok=True)
        # A socket's path may be only about 100 bytes long. Where /proc exists, it gives the folder a short
        # path.
        self._descriptor = os.open(folder, os.O_RDONLY)
        short = Path(f"/proc/self/fd/{self._descriptor}")
        self._address = (short if short.is_dir() else folder) / worker
        self._peers: list[str] = []
        self._relist_at = math.inf
        self._closed = False
        self._outbound = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self._outbound.setblocking(False)

    def start(self) -> None:
        super().start()
        inbound = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        try:
            inbound.bind(str(self._address))
        except OSError as error:
            inbound.close()
            log.warning("workers cannot wake each other, so they will poll: %s", error)
            return
        spawn(lambda: self._listen(inbound))
        self._find_peers()
        self._broadcast(HELLO)

    def close(self) -> None:
        super().close()
        self._closed = True
        self._peers, self._relist_at = [], math.inf
        with suppress(OSError):  # if its queue is full, the listener wakes anyway
            self._outbound.sendto(GOODBYE, str(self._address))
        with suppress(OSError):
            self._address.unlink()
        self._outbound.close()
        os.close(self._descriptor)

    def _transmit(self, kind: Kind, keys: Keys) -> None:
        if time.monotonic() > self._relist_at:
            self._find_peers()
        if self._peers:
            self._broadcast(orjson.dumps((kind, keys)))

    def _broadcast(self, message: bytes) -> None:
        for peer in self._peers:
            try:
                self._outbound.sendto(message, peer)
            except (ConnectionRefusedError, FileNotFoundError):  # its worker is gone
                with suppress(OSError):
                    Path(peer).unlink()
                self._peers = [other for other in self._peers if other != peer]
            except OSError:  # that worker's queue is full, and it catches up at its next poll
                continue

    def _find_peers(self) -> None:
        self._relist_at = time.monotonic() + RELIST_SECONDS
        with suppress(OSError):
            self._peers = [str(path) for path in self._address.parent.iterdir() if path != self._address]

    def _listen(self, inbound: socket.socket) -> None:
        with inbound:
            while (message := inbound.recv(65536)) and not self._closed:
                if message == HELLO:
                    self._find_peers()
                else:
                    self._dispatch(*orjson.loads(message))
