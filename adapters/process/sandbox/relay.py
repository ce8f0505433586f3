"""Takes a sandbox's model calls, adds the key, and streams the answers back.

Any tool can call it as the agent does. So it works only during a turn, and that turn pays for every call.
"""

import logging
import socket
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import lru_cache, partial

from pydantic import AnyHttpUrl

from ...contract import AgentError, Refused
from ...interruptible import Cancelled
from ...reading.json_values import Json, parse
from ...turn import Cancel, Turn
from ...upstream.connections import Upstream, shut_down
from ...upstream.dialer import Unreachable
from ...upstream.response import Response, UpstreamError
from ...upstream.sse import FrameTooLarge
from ..environment import matches
from .meter import Meter
from .ports import Rejected, Request, head, pieces_from, reading, send_whole
from .provider import Provider

log = logging.getLogger("turnwire")

#: Each call holds its request in memory, so any more wait.
MAX_CALLS = 8
QUERIES = ("", "beta=true")
FREE_PATH = "/count_tokens"
#: No other header is passed on. Gateways have ones that choose the account, or where the key is sent.
REQUEST_HEADERS = (
    *("accept", "user-agent", "x-app", "x-stainless-*", "anthropic-version", "anthropic-beta", "openai-beta"),
    *("*session?id", "x-session-affinity", "x-client-request-id"),
)
#: The others tell of the operator's account.
RESPONSE_HEADERS = ("content-type", "retry-after*", "x-should-retry", "request-id", "x-request-id")
NO_TURN = "The model can be called only during a turn."


@dataclass(eq=False)
class Call:
    turn: Turn
    meter: Meter
    #: False once it is known that the provider will not charge for it.
    costs: bool
    cut_off: bool = True
    cancel: Cancel = field(default_factory=Cancel)


class Relay:
    def __init__(self, providers: Sequence[Provider], max_bytes: int) -> None:
        self._routes = {
            provider.prefix + path: (provider, _upstream(provider.address), path)
            for provider in providers
            for path in provider.paths
        }
        self._max_bytes = max_bytes
        self._room = threading.Semaphore(MAX_CALLS)
        #: Held while a call begins or is paid for, so that none does either after its turn has ended.
        self._lock = threading.Lock()
        self._turn: Turn | None = None
        self._calls: set[Call] = set()

    @contextmanager
    def open_for(self, turn: Turn) -> Iterator[None]:
        """Take calls during the block. Those that are still running at its end are cut off and paid for."""
        self._turn = turn
        try:
            yield
        finally:
            with self._lock:
                self._turn = None
                calls = list(self._calls)
            for call in calls:
                call.cancel.request()
                self._settle(call)

    def answer(self, request: Request) -> None:
        route, _, query = request.target.partition("?")
        if request.method != "POST" or route not in self._routes or query not in QUERIES:
            raise Rejected(404, "Only the agent's model calls can leave the sandbox here.")
        if self._turn is None:
            raise Rejected(403, NO_TURN)
        provider, upstream, path = self._routes[route]
        with self._room:
            content = request.body(self._max_bytes)
            body = _in_the_foreground(content) if path.endswith("/responses") else content
            call = self._begin(Meter(content, self._max_bytes), costs=not path.endswith(FREE_PATH))
            headers = _only(request.headers, (*REQUEST_HEADERS, *provider.own_headers))
            headers |= {name.lower(): value for name, value in provider.headers.items()}
            try:
                target = f"{path}?{query}" if query else path
                with (
                    reading(request.client, partial(_cancel_on_hang_up, request.client, call.cancel)),
                    upstream.request(target, headers, call.cancel, body) as response,
                ):
                    self._pass_on(response, request.client, call, provider)
            except UpstreamError as error:
                call.costs &= not isinstance(error, Unreachable)
                call.cut_off = False
                log.warning("The model provider %s %s", provider.name, error)
                raise Rejected(502, "The model provider did not answer. See the server's log.") from error
            except Cancelled:
                raise Rejected(403, NO_TURN) from None
            finally:
                self._settle(call)

    def _begin(self, meter: Meter, *, costs: bool) -> Call:
        with self._lock:
            if (turn := self._turn) is None or turn.cancel.requested:
                raise Rejected(403, NO_TURN)
            pending = sum(call.meter.usage(cut_off=True).tokens for call in self._calls if call.costs)
            try:
                turn.check_budget(pending)
            except (Refused, AgentError) as refusal:
                raise Rejected(403, "The user's budget does not allow this call.") from refusal
            self._calls.add(call := Call(turn, meter, costs))
            return call

    def _pass_on(self, response: Response, client: socket.socket, call: Call, provider: Provider) -> None:
        headers = _only(response.headers, (*RESPONSE_HEADERS, *provider.own_headers))
        if response.status != 200:
            call.costs = False
            send_whole(client, response.status, headers, provider.hidden_in(response.read()))
            return
        is_stream = response.is_stream
        # After a failure the body lacks its last chunk, which tells the client that it is incomplete.
        with (
            call.cancel.calling(partial(shut_down, client)),
            suppress(UpstreamError, FrameTooLarge, Cancelled),
        ):
            client.sendall(head(200, headers | {"transfer-encoding": "chunked"}))
            for piece in map(provider.hidden_in, response):
                call.meter.feed(piece, is_stream=is_stream)  # first, since the last piece may end the turn
                client.sendall(b"%x\r\n%b\r\n" % (len(piece), piece))
            call.cut_off = False
            self._settle(call)  # before the client can make its next call
            client.sendall(b"0\r\n\r\n")

    def _settle(self, call: Call) -> None:
        with self._lock:
            if call in self._calls:
                self._calls.remove(call)
                if call.costs:
                    call.turn.spend(call.meter.usage(cut_off=call.cut_off))


@lru_cache(maxsize=32)
def _upstream(url: AnyHttpUrl) -> Upstream:
    """Sandboxes share the connections that are kept open, as a new one would need a TLS handshake."""
    return Upstream(url, "")


def _in_the_foreground(content: bytes) -> Json:
    """The body is encoded anew, so that the provider cannot read it differently."""
    if (body := parse(content)) is None or body.get("background"):
        raise Rejected(400, "Send a JSON object without `background`, whose tokens could not be counted.")
    return body


def _only(headers: Mapping[str, str], patterns: Sequence[str]) -> dict[str, str]:
    return {name: value for name, value in headers.items() if matches(name, patterns)}


def _cancel_on_hang_up(client: socket.socket, cancel: Cancel) -> None:
    with suppress(OSError):
        for _ in pieces_from(client):
            pass
    cancel.request()
