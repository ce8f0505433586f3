"""Opens sockets to one HTTP server."""

import socket
from collections.abc import Callable
from contextlib import ExitStack
from functools import cached_property
from ipaddress import ip_address
from urllib.parse import urlsplit

from .response import UpstreamError

CONNECT_SECONDS = 10.0


class Unreachable(UpstreamError):
    """No connection could be made."""


class Dialer:
    def __init__(self, url: str) -> None:
        parts = urlsplit(url)
        self._secure = parts.scheme == "https"
        self._host = parts.hostname or ""
        self._port = parts.port or (443 if self._secure else 80)

    def dial(self) -> socket.socket:
        """A connected socket with no timeout."""
        try:
            if not self._secure:
                return connect(self._host, self._port)
            connection = self._connect_securely(CONNECT_SECONDS)
        except (OSError, ValueError) as error:
            raise Unreachable(f"cannot be reached ({getattr(error, 'strerror', None) or error})") from error
        connection.settimeout(None)
        return connection

    @cached_property
    def _connect_securely(self) -> Callable[[float], socket.socket]:
        from .tls import Route  # it imports `ssl`, which must not load before gevent patches

        return Route(self._host, self._port).connect


def connect(host: str, port: int) -> socket.socket:
    """A TCP connection with no timeout."""
    try:
        family = socket.AF_INET if ip_address(host).version == 4 else socket.AF_INET6
    except ValueError:
        connection = socket.create_connection((host, port), CONNECT_SECONDS)
    else:  # gevent would send even an address to its resolver's thread
        with ExitStack() as undo:
            connection = undo.enter_context(socket.socket(family))
            connection.settimeout(CONNECT_SECONDS)
            connection.connect((host, port))
            undo.pop_all()
    connection.settimeout(None)
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return connection
