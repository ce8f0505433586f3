"""Opens sockets to one HTTP server, with TLS and through the environment's proxy where it needs them."""

import os
import socket
from functools import cached_property
from ipaddress import ip_address
from typing import TYPE_CHECKING
from urllib.parse import unquote, urlsplit

from .response import UpstreamError

if TYPE_CHECKING:
    from ssl import SSLContext

    from urllib3.connection import HTTPConnection

CONNECT_SECONDS = 10.0


class Unreachable(UpstreamError):
    """No connection could be made."""


class Dialer:
    """Reads the environment once. Imports are deferred, as `ssl` must not load before gevent patches."""

    def __init__(self, url: str) -> None:
        self._url = url
        parts = urlsplit(url)
        self._secure = parts.scheme == "https"
        self._host = parts.hostname or ""
        self._port = parts.port or (443 if self._secure else 80)

    def dial(self) -> socket.socket:
        """A connected socket with no timeout."""
        from http.client import HTTPException

        from urllib3.exceptions import HTTPError

        connection = None
        try:
            connection = self._connection()
            connection.connect()
        except (OSError, ValueError, HTTPError, HTTPException) as error:
            if connection:
                connection.close()
            cause = error.__cause__ or error
            raise Unreachable(f"cannot be reached ({getattr(cause, 'strerror', None) or cause})") from error
        connected: socket.socket = connection.sock
        connected.settimeout(None)
        return connected

    def _connection(self) -> "HTTPConnection":
        from urllib3.connection import HTTPConnection, HTTPSConnection
        from urllib3.util import make_headers

        if not self._secure:
            return HTTPConnection(self._host, self._port, timeout=CONNECT_SECONDS)
        if not self._proxy:
            return HTTPSConnection(self._host, self._port, timeout=CONNECT_SECONDS, ssl_context=self._tls)
        proxy = urlsplit(self._proxy if "://" in self._proxy else f"http://{self._proxy}")
        if proxy.scheme != "http" or not proxy.hostname:
            raise ValueError("HTTPS_PROXY must be an http:// URL")
        login = proxy.username and unquote(f"{proxy.username}:{proxy.password or ''}")
        tunnel = HTTPSConnection(
            proxy.hostname, proxy.port or 80, timeout=CONNECT_SECONDS, ssl_context=self._tls
        )
        tunnel.set_tunnel(self._host, self._port, make_headers(proxy_basic_auth=login or None))
        return tunnel

    @cached_property
    def _proxy(self) -> str | None:
        from requests.utils import get_environ_proxies

        return None if _is_loopback(self._host) else get_environ_proxies(self._url).get("https")

    @cached_property
    def _tls(self) -> "SSLContext":
        import ssl

        from requests.utils import DEFAULT_CA_BUNDLE_PATH

        context = ssl.create_default_context()  # the system's authorities, or SSL_CERT_FILE's
        context.load_verify_locations(os.environ.get("REQUESTS_CA_BUNDLE") or DEFAULT_CA_BUNDLE_PATH)
        return context


def _is_loopback(host: str) -> bool:
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
