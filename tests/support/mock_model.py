"""A scripted model on loopback that speaks Anthropic's and both of OpenAI's streaming APIs.

with MockModel() as model:
    model.reply(Think("Hm."), "Let me ", "look.", Call("Bash", {"command": "ls"}))
    model.reply("Done.")
"""

import base64
import itertools
import json
import select
import socket
import threading
import time
from collections import deque
from contextlib import suppress
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from tests.support.model_dialects import DIALECTS

PATIENCE = 90
_call_numbers = itertools.count(1)


@dataclass
class Think:
    text: str


@dataclass
class Call:
    """A tool call. `arguments` given as a string are sent as they are, valid JSON or not."""

    name: str
    arguments: dict | str
    id: str = field(default_factory=lambda: f"call{next(_call_numbers)}")


@dataclass
class Tokens:
    """The reply's usage. `input` leaves out the cached tokens."""

    input: int = 11
    output: int = 7
    cached: int = 0


@dataclass
class Fail:
    """An HTTP error as a reply's first step; an error inside the stream as a later one."""

    status: int = 400
    message: str = "the mock model refused"
    headers: dict = field(default_factory=dict)
    #: The whole JSON of the HTTP error, in place of the usual one with `message`.
    body: object = None


@dataclass
class Raw:
    """Bytes written into the stream as they are."""

    data: bytes


def chunk(**fields):
    """A step that sends one chat-completions chunk as it is given."""
    return Raw(b"data: %s\n\n" % json.dumps(fields).encode())


def delta(finish_reason=None, **fields):
    return chunk(choices=[{"delta": fields, "finish_reason": finish_reason}])


class Cut:
    """The connection drops here."""


class OutOfRoom:
    """The reply ends as one that reached the token limit."""


class Pause:
    """The reply stands still until it is released, the client hangs up, or `seconds` have passed."""

    def __init__(self, seconds=float("inf")):
        self.seconds = seconds
        self.reached = threading.Event()
        self.released = threading.Event()

    def wait_until_reached(self):
        assert self.reached.wait(PATIENCE), "the model was never asked for this reply"

    def release(self):
        self.released.set()


@dataclass
class Request:
    path: str
    headers: dict  # names in lower case
    body: dict
    #: Set once the client has closed the connection before the reply's end.
    hung_up: threading.Event = field(default_factory=threading.Event)

    def said(self, *roles):
        """The texts of the messages with these roles, in order."""
        messages = self.body.get("messages") or self.body.get("input") or []
        chosen = (m for m in messages if not roles or m.get("role") in roles)
        return [text for message in chosen for text in _texts(message)]

    @property
    def text(self):
        """Every message, tool argument and tool result, as one string."""
        return "\n".join(self.said())

    @property
    def files(self):
        """The bytes of each image and PDF in the messages, in order."""
        return list(_files(self.body.get("messages") or self.body.get("input")))

    @property
    def tools(self):
        return [tool.get("function", tool).get("name") for tool in self.body.get("tools") or []]

    @property
    def is_aside(self):
        """An agent's own errand, such as naming the session."""
        if self.tools or '"request_kind":"turn"' in self.headers.get("x-codex-turn-metadata", ""):
            return False
        return self.path != "/v1/chat/completions" or "title generator" in "".join(self.said("system"))


def _texts(value):
    if isinstance(value, str):
        yield value
    elif isinstance(value, list):
        for item in value:
            yield from _texts(item)
    elif isinstance(value, dict):
        for key in ("content", "text", "output", "tool_calls", "function", "arguments"):
            yield from _texts(value.get(key))
        if "input" in value:
            yield json.dumps(value["input"])


def _files(value):
    match value:
        case {"source": {"type": "base64", "data": data}}:
            yield base64.b64decode(data, validate=True)
        case {"image_url": {"url": url} | url} | {"file": {"file_data": url}}:
            yield base64.b64decode(url.partition(";base64,")[2], validate=True)
        case {"content": list(items)} | list(items):
            for item in items:
                yield from _files(item)


class MockModel:
    """Each request takes the next queued reply: a row of steps, where a string is one text delta."""

    def __init__(self):
        self._server = _Server(("127.0.0.1", 0), _Handler)
        self._server.model = self
        self._thread = threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True)
        self._pauses = []
        self.url = f"http://127.0.0.1:{self._server.server_port}"
        self.reset()

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self.reset()
        self._server.shutdown()
        self._server.server_close()
        self._thread.join()

    def reply(self, *steps):
        """Queue one reply. A lone function is called with the `Request` and returns the steps."""
        self._replies.append(steps)

    def always(self, *steps):
        """Set the reply for when none is queued, which starts as "OK"."""
        self._fallback = steps

    def reset(self):
        """Forget the script and the requests, and let paused replies go."""
        self.requests = []
        self.asides = []
        self._replies = deque()
        self._fallback = ("OK",)
        while self._pauses:
            self._pauses.pop().release()

    def _steps_for(self, request):
        if request.is_aside:
            self.asides.append(request)
            return ("Aside",)
        self.requests.append(request)
        try:
            steps = self._replies.popleft()
        except IndexError:
            steps = self._fallback
        if len(steps) == 1 and callable(steps[0]):
            steps = tuple(steps[0](request))
        self._pauses += [step for step in steps if isinstance(step, Pause)]
        return steps


class _Server(ThreadingHTTPServer):
    request_queue_size = 256


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def log_message(self, *_):
        pass

    def handle(self):
        with suppress(ConnectionError):
            self.handle_one_request()

    def do_GET(self):
        if self.path == "/v1/models":
            self._send_json(200, {"object": "list", "data": [{"id": "mock-model", "object": "model"}]})
        else:
            self._send_json(404, {"error": {"message": "not found"}})

    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        path = self.path.partition("?")[0]
        if path not in DIALECTS:
            self._send_json(404, {"error": {"message": "not found"}})
            return
        request = Request(path, {k.lower(): v for k, v in self.headers.items()}, json.loads(body))
        try:
            self._play(self.server.model._steps_for(request), DIALECTS[path](request.body), request)
        except ConnectionError:
            request.hung_up.set()

    def _play(self, steps, dialect, request):
        if steps and isinstance(failure := steps[0], Fail):
            body = failure.body or dialect.error(failure.status, failure.message)
            self._send_json(failure.status, body, failure.headers)
            return
        streaming = request.body.get("stream")
        send = self._send_chunks if streaming else list
        if streaming:
            self._send_head(200, {"Content-Type": "text/event-stream", "Transfer-Encoding": "chunked"})
        tokens = next((step for step in steps if isinstance(step, Tokens)), Tokens())
        send(dialect.start(tokens))
        for step in steps:
            match step:
                case str():
                    send(dialect.text(step))
                case Think(text):
                    send(dialect.think(text))
                case Call(name, arguments, call_id):
                    encoded = arguments if isinstance(arguments, str) else json.dumps(arguments)
                    send(dialect.call(call_id, name, encoded))
                case Raw(data):
                    send([data])
                case Pause():
                    self._pause(step)
                case Fail(status, message):
                    send([dialect.fail(status, message), b""])
                    return
                case Cut():
                    return
        send([*dialect.end(tokens, any(isinstance(step, OutOfRoom) for step in steps)), b""])
        if not streaming:
            self._send_json(200, dialect.whole)

    def _pause(self, pause):
        pause.reached.set()
        deadline = time.monotonic() + pause.seconds
        while not pause.released.is_set() and time.monotonic() < deadline:
            readable, _, _ = select.select([self.connection], [], [], 0.01)
            if readable and not self.connection.recv(1, socket.MSG_PEEK):
                raise ConnectionResetError

    def _send_head(self, status, headers):
        self.send_response(status)
        for name, value in {**headers, "Connection": "close"}.items():
            self.send_header(name, str(value))
        self.end_headers()

    def _send_json(self, status, value, headers=None):
        body = json.dumps(value).encode()
        self._send_head(
            status, {"Content-Type": "application/json", "Content-Length": len(body), **(headers or {})}
        )
        self.wfile.write(body)

    def _send_chunks(self, chunks):
        for chunk in chunks:
            self.wfile.write(b"%x\r\n%s\r\n" % (len(chunk), chunk))
