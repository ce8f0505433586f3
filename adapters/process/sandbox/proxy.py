"""A sandbox's HTTP proxy. It connects only to `sandbox_hosts`, and only at their public addresses."""

import logging
import socket
from contextlib import suppress
from functools import partial
from ipaddress import IPv4Address, IPv6Address, ip_address, ip_network
from urllib.parse import urlsplit

from ...turn import Cancel
from ...upstream.connections import shut_down
from ...upstream.dialer import connect
from .allowance import Allowance
from .ports import Rejected, Request, pieces_from, reading
from .settings import Host, SandboxSettings

log = logging.getLogger("turnwire")

#: IPv6 addresses outside this range are local or reserved, or stand for an IPv4 address.
GLOBAL_UNICAST = ip_network("2000::/3")
NAT64 = ip_network("64:ff9b::/96")
#: Some versions of Python call the first two global. The third is Azure's service for its own machines.
NOT_PUBLIC = tuple(map(ip_network, ("192.0.0.0/24", "2002::/16", "168.63.129.16/32")))
#: The headers that are meant for the proxy.
OUR_HEADERS = ("host", "connection", "proxy-connection", "proxy-authorization")


def is_public(address: IPv4Address | IPv6Address) -> bool:
    if address in NAT64:
        return is_public(IPv4Address(address.packed[-4:]))
    is_ordinary = not address.is_multicast if address.version == 4 else address in GLOBAL_UNICAST
    return is_ordinary and address.is_global and not any(address in network for network in NOT_PUBLIC)


class Proxy:
    def __init__(self, settings: SandboxSettings, lookups: Allowance, closed: Cancel) -> None:
        self._settings = settings
        self._lookups = lookups
        self._closed = closed

    def answer(self, request: Request) -> None:
        is_tunnel = request.method == "CONNECT"
        if not (is_tunnel or request.target.startswith("http://")):
            raise Rejected(400, "This is a proxy. It takes CONNECT, or a whole http:// URL.")
        if (host := self._settings.allows(request.target)) is None:
            raise Rejected(403, f"The sandbox may not reach {request.target[:200]} (sandbox_hosts).")
        with self._reach(host) as remote, self._closed.calling(partial(shut_down, remote)):
            if is_tunnel:
                request.client.sendall(b"HTTP/1.1 200 Connection established\r\n\r\n")
            remote.sendall((b"" if is_tunnel else _forwarded_head(request)) + request.early)
            with reading(request.client, partial(_copy, request.client, remote)):
                _copy(remote, request.client)

    def _reach(self, host: Host) -> socket.socket:
        """The address that was checked is the one that is dialled, so a second lookup cannot change it."""
        try:
            with self._lookups.holding(1, self._closed):
                found = socket.getaddrinfo(host.name, host.port, type=socket.SOCK_STREAM)
            addresses = [address for *_, (address, *_) in found if is_public(ip_address(address))]
            if not addresses:
                log.warning("%s is in sandbox_hosts, but has no public address", host.name)
                raise Rejected(403, f"The sandbox may not reach {host.name}, which has no public address.")
            for address in addresses[:-1]:
                with suppress(OSError):
                    return connect(str(address), host.port)
            return connect(str(addresses[-1]), host.port)
        except OSError as error:
            raise Rejected(502, f"{host.name} cannot be reached ({error.strerror or error}).") from error


def _forwarded_head(request: Request) -> bytes:
    url = urlsplit(request.target)
    path = url._replace(scheme="", netloc="", path=url.path or "/", fragment="").geturl()
    kept = (f"{name}: {value}" for name, value in request.headers.items() if name not in OUR_HEADERS)
    lines = [f"{request.method} {path} HTTP/1.1", f"host: {url.netloc}", *kept, "connection: close", "\r\n"]
    return "\r\n".join(lines).encode("latin-1")


def _copy(source: socket.socket, target: socket.socket) -> None:
    """When either direction ends, so does the other."""
    with suppress(OSError):
        for piece in pieces_from(source):
            target.sendall(piece)
    shut_down(source)
    shut_down(target)
