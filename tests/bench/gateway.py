"""A stand-in for the OpenClaw gateway that sends numbered deltas on a schedule."""

import asyncio
import itertools
import time
from dataclasses import dataclass, field

import httptools
import orjson

HEAD = (
    b"HTTP/1.1 200 OK\r\nContent-Type: text/event-stream; charset=utf-8\r\nTransfer-Encoding: chunked\r\n\r\n"
)
HISTORY = b'{"messages":[{"role":"assistant","content":"0"}]}'
ENVELOPE = b'{"id":"chatcmpl_0123456789abcdef","object":"chat.completion.chunk","created":1700000000,'
ENVELOPE += b'"model":"openclaw/main",%s}'


def chunk(data):
    """Every event is an HTTP chunk of its own, as the real gateway sends it."""
    return b"%x\r\ndata: %s\n\n\r\n" % (len(data) + 8, data)


def choice(delta, finish_reason=b"null"):
    return chunk(ENVELOPE % b'"choices":[{"index":0,"delta":%s,"finish_reason":%s}]' % (delta, finish_reason))


def text_of(number):
    return f" {number}"


def delta(number):
    return choice(orjson.dumps({"content": text_of(number)}))


OPENING = HEAD + choice(b'{"role":"assistant"}')
USAGE = chunk(ENVELOPE % b'"choices":[],"usage":{"prompt_tokens":11,"completion_tokens":7,"total_tokens":18}')
ENDING = choice(b"{}", b'"stop"') + USAGE + chunk(b"[DONE]") + b"0\r\n\r\n"


@dataclass
class Answer:
    deltas: int
    #: Deltas a second, or None for all at once.
    rate: float | None = None
    #: After the first `early` deltas, the rest wait for this.
    gate: asyncio.Event | None = None
    early: int = 0
    #: When each paced delta was written.
    sent: list[float] = field(default_factory=list)


class Gateway:
    """It shares the client's process and clock, which leaves the server a core of its own."""

    def __init__(self):
        self.transports = set()
        self.requests = 0
        #: The answer to a request that does not end in a known prompt, such as a turn that is carried on.
        self.otherwise = None
        self._answers = {}
        self._numbers = itertools.count()
        self._deltas = []

    async def __aenter__(self):
        loop = asyncio.get_running_loop()
        self._server = await loop.create_server(lambda: _Connection(self), "127.0.0.1", 0, backlog=4096)
        self.url = f"http://127.0.0.1:{self._server.sockets[0].getsockname()[1]}/v1/chat/completions"
        #: An agent of the `openai` runtime that has this gateway for its model.
        self.as_model = {"runtime": "openai", "base_url": self.url, "model": "bench"}
        return self

    async def __aexit__(self, *_):
        self._server.close()
        for transport in list(self.transports):
            transport.abort()
        await asyncio.sleep(0.01)  # a transport finishes closing on a later pass of the loop

    def prompt_for(self, answer):
        """The text that will be given this answer."""
        self._deltas += map(delta, range(len(self._deltas), answer.deltas))
        text = f"Please give answer {next(self._numbers)}"
        self._answers[text] = answer
        return text

    async def answer(self, request, transport):
        self.requests += 1
        # A prompt may come after a transcript.
        prompt = orjson.loads(request)["messages"][-1]["content"].rpartition("\n")[2]
        answer = self._answers.pop(prompt, self.otherwise)
        deltas = self._deltas[answer.early : answer.deltas]
        transport.write(OPENING + b"".join(self._deltas[: answer.early]))
        if answer.gate:
            await answer.gate.wait()
        if answer.rate:
            start = time.perf_counter()
            for number, data in enumerate(deltas, 1):
                await asyncio.sleep(start + number / answer.rate - time.perf_counter())
                answer.sent.append(time.perf_counter())
                transport.write(data)
        else:
            transport.write(b"".join(deltas))
        transport.write(ENDING)


class _Connection(asyncio.Protocol):
    def __init__(self, gateway):
        self._gateway = gateway
        self._body = []
        self.on_body = self._body.append
        self._parser = httptools.HttpRequestParser(self)

    def connection_made(self, transport):
        self._transport = transport
        self._gateway.transports.add(transport)

    def connection_lost(self, error):
        self._gateway.transports.discard(self._transport)

    def data_received(self, data):
        self._parser.feed_data(data)

    def on_message_complete(self):
        request = b"".join(self._body)
        self._body.clear()
        if request:
            self._task = asyncio.create_task(self._gateway.answer(request, self._transport))
        else:
            self._transport.write(
                b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%s" % (len(HISTORY), HISTORY)
            )
