"""The load client. While the clock runs it only notes what arrived and when; it checks it all afterwards."""

import asyncio
import time

import httptools
import orjson

from tests.bench.gateway import text_of
from turnwire.adapters.upstream import sse


class Reply:
    def __init__(self, ended):
        self.status = None
        self.pieces = []  # (time, bytes)
        self.ended = ended
        self.news = asyncio.Event()

    @property
    def body(self):
        return b"".join(piece for _, piece in self.pieces)

    async def wait_for(self, marker, times=1):
        while self.body.count(marker) < times:
            if self.ended.done():
                raise RuntimeError(f"the stream ended without {marker}: {self.body[-300:]}")
            self.news.clear()
            await self.news.wait()

    def frames(self):
        parser = sse.Parser()
        return [(at, frame) for at, piece in self.pieces for frame in parser.feed(piece)]

    def only(self, event):
        """When the one frame of this event came, and its data."""
        [(at, frame)] = [(at, frame) for at, frame in self.frames() if frame.event == event]
        return at, orjson.loads(frame.data)

    def arrivals(self, deltas):
        """When each delta came. Raises unless every one came once, in order, and then `done`."""
        frames = self.frames()
        found = [
            (at, orjson.loads(frame.data)["text"]) for at, frame in frames if frame.event == "text-delta"
        ]
        if [text for _, text in found] != [*map(text_of, range(deltas))] or frames[-1][1].event != "done":
            raise RuntimeError(f"expected {deltas} deltas and done, got {len(found)} and {self.body[-300:]}")
        return [at for at, _ in found]


class Client(asyncio.Protocol):
    """One keep-alive connection."""

    @classmethod
    async def connect(cls, server):
        _, client = await asyncio.get_running_loop().create_connection(cls, "127.0.0.1", server.port)
        return client

    def __init__(self):
        self._parser = httptools.HttpResponseParser(self)
        self._reply = None

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def close(self):
        self._transport.close()

    def send(self, path, body=None, headers=""):
        content = b"" if body is None else orjson.dumps(body)
        head = f"{'POST' if content else 'GET'} {path} HTTP/1.1\r\nHost: 127.0.0.1\r\n{headers}"
        if content:
            head += f"Content-Type: application/json\r\nContent-Length: {len(content)}\r\n"
        self._reply = Reply(asyncio.get_running_loop().create_future())
        self._transport.write(f"{head}\r\n".encode() + content)
        self._reply.ended.add_done_callback(lambda _, news=self._reply.news: news.set())
        return self._reply

    async def json(self, path, body=None):
        reply = await self.send(path, body).ended
        if reply.status != 200:
            raise RuntimeError(f"{path} answered {reply.status}: {reply.body[:300]}")
        return orjson.loads(reply.body)

    async def prompt(self, text, **fields):
        return await self.json("/api/chat/prompt", {"text": text, **fields})

    def watch(self, ids):
        return self.send(f"/api/chat/stream/{ids['stream_id']}")

    def watch_again(self, ids):
        """A stream that was opened before needs a cursor to give its deltas."""
        return self.send(f"/api/chat/stream/{ids['stream_id']}?last_event_id=0")

    async def turn(self, text, **fields):
        return await self.watch(await self.prompt(text, **fields)).ended

    def connection_made(self, transport):
        self._transport = transport

    def connection_lost(self, error):
        if self._reply and not self._reply.ended.done():
            self._reply.ended.set_exception(ConnectionError("the server dropped a response"))

    def data_received(self, data):
        self._now = time.perf_counter()
        self._parser.feed_data(data)

    def on_headers_complete(self):
        self._reply.status = self._parser.get_status_code()

    def on_body(self, piece):
        self._reply.pieces.append((self._now, piece))
        self._reply.news.set()

    def on_message_complete(self):
        self._reply.ended.set_result(self._reply)
