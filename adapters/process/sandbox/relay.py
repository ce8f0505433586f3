"""Takes a sandbox's model calls, adds the key, and streams the answers back.

Any tool can call it as the agent does. So it works only during a turn, and that turn pays for every call.
"""

import logging
import socket
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from functools import lru_cache, partial

import orjson
from pydantic import AnyHttpUrl

from ...contract import AgentError, Refused
from ...interruptible import Cancelled
from ...reading.json_values import table
from ...turn import Cancel, Turn
from ...upstream import sse
from ...upstream.connections import Upstream, shut_down
from ...upstream.response import Response, UpstreamError
from ..environment import matches
from .allowance import Allowance, allowances_for
from .body import Body, too_large
from .meter import Meter
from .ports import Rejected, Request, head, pieces_from, reading, send_whole
from .provider import COMPLETIONS, Provider
from .provider_errors import is_error, retell
from .stateless import make_stateless

log = logging.getLogger("turnwire")

#: Calls that have begun may pass the budget, so any more wait.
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
NO_ANSWER = "The model provider did not answer. See the server's log."
#: A tool can make calls fail in a loop.
MAX_WARNINGS = 20


@dataclass(eq=False)
class Call:
    provider: Provider
    meter: Meter
    #: False once it is known that the provider will not charge for it.
    costs: bool
    is_streamed: bool
    #: Whether the relay has asked for a count that the caller does not expect.
    hides_count: bool
    cancel: Cancel = field(default_factory=Cancel)


class Relay:
    """One sandbox's relay, which outlasts its turns."""

    def __init__(self, providers: Sequence[Provider]) -> None:
        self._routes = {
            provider.prefix + path: (provider, _upstream(provider.address), path)
            for provider in providers
            for path in provider.paths
        }
        self._calls: TurnCalls | None = None

    @contextmanager
    def open_for(self, turn: Turn) -> Iterator[None]:
        """Take calls during the block. Those that are still running at its end are cut off and paid for."""
        calls = self._calls = TurnCalls(turn)
        try:
            yield
        except AgentError as error:
            if calls.withheld:
                error.args = (f"{str(error).rstrip('.')}. The model provider said: {calls.withheld}",)
            raise
        finally:
            self._calls = None
            calls.end()

    def answer(self, request: Request) -> None:
        route, _, query = request.target.partition("?")
        if request.method != "POST" or route not in self._routes or query not in QUERIES:
            raise Rejected(404, "Only the agent's model calls can leave the sandbox here.")
        if request.headers.get("content-encoding", "identity") != "identity":
            raise Rejected(415, "The request must not be compressed, since the relay reads it.")
        if (calls := self._calls) is None:
            raise Rejected(403, NO_TURN)
        try:
            calls.make(request, *self._routes[route], query)
        except Cancelled:
            raise Rejected(403, NO_TURN) from None


class TurnCalls:
    """The model calls of one turn."""

    def __init__(self, turn: Turn) -> None:
        #: The words of the latest call's error, if the sandbox was not told them.
        self.withheld = ""
        self._turn = turn
        self._user = allowances_for(turn)
        self._room = Allowance(MAX_CALLS)
        self._ended = Cancel()
        #: Held while a call begins or is paid for, so that none does either after the turn has ended.
        self._lock = threading.Lock()
        self._running: set[Call] = set()
        self._warnings = 0

    def end(self) -> None:
        with self._lock:
            self._ended.request()
            running = list(self._running)
        for call in running:
            call.cancel.request()
            self._settle(call)

    def make(self, request: Request, provider: Provider, upstream: Upstream, path: str, query: str) -> None:
        client, limit = request.client, self._turn.max_line_bytes
        if (size := limit if request.length is None else request.length) > limit:
            raise too_large(f"{limit:,} bytes (max_line_bytes)")
        headers = _only(request.headers, (*REQUEST_HEADERS, *provider.own_headers))
        headers |= {name.lower(): value for name, value in provider.headers.items()}
        with self._room.holding(1, self._ended), ExitStack() as exits, ExitStack() as memory:
            memory.enter_context(self._user.request_bytes.holding(size, self._ended))
            call, content = self._prepare(request, provider, path)
            self._begin(call)
            exits.callback(self._settle, call)
            # A whole answer has its count at the end, and the provider may write on after a hang-up.
            if call.is_streamed:
                exits.enter_context(reading(client, partial(_cancel_on_hang_up, client, call.cancel)))
            try:
                target = f"{path}?{query}" if query else path
                response = exits.enter_context(upstream.request(target, headers, call.cancel, content))
            except UpstreamError as error:
                call.costs = False
                self._warn(provider, str(error))
                raise Rejected(502, NO_ANSWER) from error
            del content
            memory.close()
            exits.enter_context(self._ended.calling(partial(shut_down, client)))
            self._pass_on(response, client, call)

    def _prepare(self, request: Request, provider: Provider, path: str) -> tuple[Call, bytearray]:
        limit = self._turn.max_line_bytes
        with self._ended.calling(partial(shut_down, request.client)):
            if (content := request.body(limit)) is None:
                raise too_large(f"{limit:,} bytes (max_line_bytes)")
        with self._user.computing(self._ended):
            fields = (body := Body(content)).fields
            make_stateless(body, stores_by_default=path.endswith("/responses"))
            if fields.get("n") not in (None, 1):
                raise Rejected(400, "A call gets one answer, so `n` must be 1.")
            is_streamed, options = bool(fields.get("stream")), table(fields, "stream_options")
            lacks_count = is_streamed and path in COMPLETIONS and not options.get("include_usage")
            if adds_count := lacks_count and provider.takes_stream_options:
                fields["stream_options"] = options | {"include_usage": True}
            call = Call(provider, Meter(body), not path.endswith(FREE_PATH), is_streamed, adds_count)
            encoded = body.encoded()
            content.clear()
            return call, encoded

    def _begin(self, call: Call) -> None:
        with self._lock:
            if self._ended.requested or self._turn.cancel.requested:
                raise Cancelled
            try:
                self._turn.check_budget(
                    sum(each.meter.usage().tokens for each in self._running if each.costs)
                )
            except (Refused, AgentError) as refusal:
                raise Rejected(403, "The user's budget does not allow this call.") from refusal
            self._running.add(call)
            self.withheld = ""

    def _pass_on(self, response: Response, client: socket.socket, call: Call) -> None:
        headers = _only(response.headers, (*RESPONSE_HEADERS, *call.provider.own_headers))
        is_labelled = "event-stream" in headers.get("content-type", "")
        if not (response.is_stream and (call.is_streamed or is_labelled)):
            answer = self._whole(response, call)
            self._settle(call)  # before the client can make its next call
            send_whole(client, response.status, headers | {"content-type": "application/json"}, answer)
            return
        # After a failure the body lacks its last chunk, which tells the client that it is incomplete.
        with suppress(UpstreamError, sse.FrameTooLarge, Cancelled):
            client.sendall(head(200, headers | {"transfer-encoding": "chunked"}))
            for piece in self._stream(response, call):
                client.sendall(b"%x\r\n%b\r\n" % (len(piece), piece))
            self._settle(call)
            client.sendall(b"0\r\n\r\n")

    def _whole(self, response: Response, call: Call) -> bytes:
        answer = response.read(self._turn.max_line_bytes)
        if response.status != 200:
            call.costs = False
        elif (message := call.meter.take(answer)) is None:
            call.meter.take_unread(len(answer))
            call.costs &= answer.lstrip().startswith(b"{")  # anything else, such as a web page, is no model's
            self._warn(call.provider, "answered with something other than complete JSON")
            raise Rejected(502, NO_ANSWER)
        elif not is_error(message):
            return call.provider.hidden_in(answer)
        return self._retold(call, response.status, answer)

    def _stream(self, response: Response, call: Call) -> Iterator[bytes]:
        """Only whole frames pass, and each is counted first, since the last one may end the turn."""
        parser = sse.Parser(self._turn.max_line_bytes)
        for received in response:
            if frames := b"".join(self._frame(frame, call) for frame in parser.feed(received)):
                yield frames
            elif parser.is_between_frames:
                yield b":\n\n"  # a comment of the provider's keeps the agent from giving up
        yield from filter(None, (self._frame(frame, call) for frame in parser.feed(b"\n\n")))

    def _frame(self, frame: sse.Frame, call: Call) -> bytes:
        message = call.meter.take(data := frame.data.encode()) or {}
        if frame.event == "error" or is_error(message):
            data = self._retold(call, 200, data)
        elif call.hides_count and message.get("usage") and not message.get("choices"):
            return b""
        name = b"" if frame.event == "message" else f"event: {frame.event}\n".encode()
        return call.provider.hidden_in(b"%bdata: %b\n\n" % (name, data.replace(b"\n", b"\ndata: ")))

    def _retold(self, call: Call, status: int, report: bytes) -> bytes:
        message, self.withheld = retell(call.provider, status, report)
        if self.withheld:
            self._warn(call.provider, f"answered {status}: {self.withheld}")
        return orjson.dumps(message)

    def _warn(self, provider: Provider, problem: str) -> None:
        self._warnings += 1
        if self._warnings <= MAX_WARNINGS:
            log.warning("The model provider %s %s", provider.name, problem)

    def _settle(self, call: Call) -> None:
        with self._lock:
            if call in self._running:
                self._running.remove(call)
                if call.costs:
                    self._turn.spend(call.meter.usage())


@lru_cache(maxsize=32)
def _upstream(url: AnyHttpUrl) -> Upstream:
    """Sandboxes share the connections that are kept open, as a new one would need a TLS handshake."""
    return Upstream(url, "")


def _only(headers: Mapping[str, str], patterns: Sequence[str]) -> dict[str, str]:
    return {name: value for name, value in headers.items() if matches(name, patterns)}


def _cancel_on_hang_up(client: socket.socket, cancel: Cancel) -> None:
    with suppress(OSError):
        for _ in pieces_from(client):
            pass
    cancel.request()
