"""`sandbox_hosts`. A stub resolves the names, and whatever is dialled is a loopback server of the test's."""

import socket
import threading
from concurrent.futures import ThreadPoolExecutor, wait
from ipaddress import ip_address
from types import SimpleNamespace

import pytest
from pydantic import ValidationError

from tests.sandbox.ports import exchange, serving
from tests.sandbox.rig import box, script
from tests.support.chat_driver import Chat
from tests.support.client import wait_for
from tests.support.server import IS_ROOT, SPARE_ACCOUNT
from tests.support.wire_server import CLOSE, WireServer, whole
from turnwire.adapters.acp import Acp
from turnwire.adapters.process.sandbox import proxy
from turnwire.adapters.process.sandbox.allowance import MAX_LOOKUPS, Allowance
from turnwire.adapters.process.sandbox.settings import SandboxSettings
from turnwire.adapters.turn import Cancel

PUBLIC = "93.184.215.14"
NOT_PUBLIC = (
    *("127.0.0.1", "127.8.9.10", "0.0.0.0", "10.0.0.1", "172.16.0.1", "192.168.1.1", "169.254.0.7"),
    *("100.64.0.1", "198.18.0.1", "192.0.0.100", "224.0.0.1", "255.255.255.255", "::1", "::", "fe80::1%1"),
    *("fd00::1", "fec0::1", "ff0e::1", "::ffff:127.0.0.1", "::ffff:10.0.0.1", "::10.0.0.1"),
    *("64:ff9b::10.0.0.1", "64:ff9b:1::1", "2002:a00:1::1", "2001::1"),
)


@pytest.fixture
def network(monkeypatch):
    """Every name has the `addresses`, and every connection goes to the `server`."""
    real_lookup, real_dial = socket.getaddrinfo, proxy.connect

    def look_up(name, port, *arguments, **options):
        if name == "127.0.0.1":
            return real_lookup(name, port, *arguments, **options)
        network.looked_up.append(name)
        if not network.addresses:
            raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")
        return [(0, 0, 0, "", (address, port)) for address in network.addresses]

    def dial(address, port):
        network.dialled.append((address, port))
        return real_dial("127.0.0.1", network.server.port)

    monkeypatch.setattr(socket, "getaddrinfo", look_up)
    monkeypatch.setattr(proxy, "connect", dial)
    with WireServer() as server:
        yield (network := SimpleNamespace(addresses=[PUBLIC], looked_up=[], dialled=[], server=server))


@pytest.fixture
def port():
    hosts = ["files.example", "*.cdn.example:8443", "http://plain.example"]
    settings, closed = SandboxSettings(sandbox=True, sandbox_hosts=hosts), Cancel()
    with serving(proxy.Proxy(settings, Allowance(MAX_LOOKUPS), closed).answer, closed) as port:
        yield port


def tunnel(port, target):
    return exchange(port, f"CONNECT {target} HTTP/1.1\r\n\r\nGET / HTTP/1.1\r\n\r\n".encode())


@pytest.mark.parametrize("target", ["files.example:443", "FILES.example.:443", "a.b.cdn.example:8443"])
def test_a_listed_host_gets_a_tunnel_to_the_address_that_was_checked(network, port, target):
    network.addresses = ["10.0.0.1", PUBLIC]
    network.server.reply(whole(b"hello"), CLOSE)

    assert tunnel(port, target) == b"HTTP/1.1 200 Connection established\r\n\r\n" + whole(b"hello")
    assert (len(network.looked_up), network.dialled) == (1, [(PUBLIC, int(target.rpartition(":")[2]))])


def test_any_other_name_or_port_is_refused_without_a_lookup(network, port):
    for target in (
        *("files.example:22", "a.files.example:443", "xfiles.example:443", "files.example.evil.example:443"),
        *("cdn.example:8443", "xcdn.example:8443", "a.cdn.example:443", "files.example@evil.example:443"),
        *("127.0.0.1:443", "[::1]:443", "2130706433:443", f"{PUBLIC}:443", "files.example:0"),
    ):
        assert tunnel(port, target).startswith((b"HTTP/1.1 403", b"HTTP/1.1 400")), target

    assert b"sandbox_hosts" in exchange(port, b"GET http://files.example/ HTTP/1.1\r\n\r\n")
    assert network.looked_up == network.dialled == []


@pytest.mark.parametrize("address", NOT_PUBLIC)
def test_a_listed_name_with_no_public_address_is_refused(network, port, address):
    network.addresses = [address]

    assert b"no public address" in tunnel(port, "files.example:443")
    assert network.dialled == []


@pytest.mark.parametrize("address", [PUBLIC, "2606:2800:21f::1", f"64:ff9b::{PUBLIC}"])
def test_public_addresses_are_known_as_such(address):
    assert proxy.is_public(ip_address(address))


def test_a_name_that_does_not_resolve_says_so(network, port):
    network.addresses = []

    assert b"files.example cannot be reached (Name or service not known)" in tunnel(port, "files.example:443")


def test_slow_lookups_take_only_a_few_of_the_workers_threads(network, port, monkeypatch):
    look_up, answers, started = socket.getaddrinfo, threading.Event(), []

    def slowly(name, *arguments, **options):
        if name != "127.0.0.1":
            started.append(name)
            answers.wait(30)
        return look_up(name, *arguments, **options)

    monkeypatch.setattr(socket, "getaddrinfo", slowly)
    network.addresses = []
    with ThreadPoolExecutor(12) as pool:
        tunnels = [pool.submit(tunnel, port, "files.example:443") for _ in range(12)]
        wait_for(lambda: len(started) >= MAX_LOOKUPS)
        wait(tunnels, 0.2)
        at_once = len(started)
        answers.set()

    assert (at_once, len(started)) == (MAX_LOOKUPS, 12)


def test_a_plain_request_goes_to_the_host_in_its_url_and_names_no_other(network, port):
    network.server.reply(whole(b"hello"), CLOSE)
    head = b"POST http://plain.example/a?b HTTP/1.1\r\nHost: evil.example\r\nContent-Length: 2\r\n\r\n"

    assert exchange(port, head + b"hi") == whole(b"hello")
    [(line, headers, body)] = network.server.requests
    assert (line, headers.get_all("Host"), body) == ("POST /a?b HTTP/1.1", ["plain.example"], b"hi")


def test_curl_in_a_sandbox_reaches_a_listed_host_and_no_other(
    network, tls_server, certificate, model, tmp_path
):
    network.server = tls_server
    tls_server.reply(whole(b"x" * 3_000_000))
    (trusted := tmp_path / "trusted.pem").write_bytes(certificate.read_bytes())
    table = box(model, sandbox_hosts=["files.example"], sandbox_paths=[trusted])
    table |= {"sandbox_user": SPARE_ACCOUNT} if IS_ROOT else {}
    del table["runtime"]
    curl = f"curl -sS --cacert {trusted} https://{{}}.example"
    command = f"{curl.format('files')} | wc -c; {curl.format('other')}"

    with Chat(Acp(Acp.Settings(**table)), tmp_path / "workspace") as chat:
        size, refusal, *_ = chat.say(script(command), home=tmp_path / "home").text.splitlines()

    assert (size, "403" in refusal) == ("3000000", True)
    assert (network.looked_up, "Authorization" in tls_server.requests[0][1]) == (["files.example"], False)


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        (["PyPI.org", " pypi.org:8443 "], ("pypi.org:443", "pypi.org:8443")),
        (["https://pypi.org/", "http://deb.debian.org"], ("pypi.org:443", "deb.debian.org:80")),
        ("pypi.org, *.github.com", ("pypi.org:443", "*.github.com:443")),
        (["bücher.example."], ("xn--bcher-kva.example:443",)),
    ],
)
def test_hosts_may_be_written_as_people_write_them(typed, meant):
    assert SandboxSettings(sandbox=True, sandbox_hosts=typed).sandbox_hosts == meant


@pytest.mark.parametrize(
    "host", ["", "*", "a.*.org", "10.0.0.1", "[::1]", "a.org:x", "a.org:0", "ssh://a.org"]
)
def test_what_is_no_hosts_name_is_refused_with_an_example(host):
    with pytest.raises(ValidationError, match=r"expected a name such as pypi\.org"):
        SandboxSettings(sandbox=True, sandbox_hosts=[host])


@pytest.mark.parametrize(
    ("host", "reason"), [("localhost:3000", "own machine"), ("https://a.org/me/repo", "write a.org")]
)
def test_a_host_that_would_not_do_what_it_seems_to_is_refused(host, reason):
    with pytest.raises(ValidationError, match=reason):
        SandboxSettings(sandbox=True, sandbox_hosts=[host])
