"""A client of the chat API, written apart from the server's own SSE code."""

import json
import time
from dataclasses import dataclass

import requests

TIMEOUT = 90


def wait_for(condition, seconds=30, what=None):
    """The first true value of `condition`."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"waited {seconds} s for {what or condition}"
        time.sleep(0.03)
    return value


@dataclass
class Frame:
    event: str | None
    #: Parsed, if it is JSON.
    data: object
    id: int | None = None


class Stream:
    """An open SSE response. Iterating goes on where it last stopped; `frames` keeps all that came."""

    def __init__(self, response):
        assert response.status_code == 200, response.text
        self.response = response
        self.frames = []
        self.comments = 0
        self._unread = self._read()

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.close()

    def __iter__(self):
        return self

    def __next__(self):
        return next(self._unread)

    def close(self):
        self.response.close()

    def until(self, event):
        for frame in self:
            if frame.event == event:
                return frame
        raise AssertionError(f"the stream ended without {event}: {self.frames[-5:]}")

    def finish(self):
        with self:
            list(self)
        return self

    @property
    def events(self):
        return [frame.event for frame in self.frames if frame.event != "heartbeat"]

    @property
    def last(self):
        return self.frames[-1]

    @property
    def cursor(self):
        return next((frame.id for frame in reversed(self.frames) if frame.id is not None), 0)

    @property
    def text(self):
        pieces = []
        for frame in self.frames:
            if frame.event == "text-reset":
                pieces.clear()
            if frame.event in ("text-delta", "text-reset"):
                pieces.append(frame.data["text"])
        return "".join(pieces)

    def data(self, event):
        return [frame.data for frame in self.frames if frame.event == event]

    def _read(self):
        pending = bytearray()
        while chunk := self.response.raw.read1(65536):
            pending += chunk
            if b"\n" not in chunk:  # or a frame of megabytes would be searched again with each piece
                continue
            *blocks, pending = pending.split(b"\n\n")
            for block in blocks:
                fields = dict(line.split(": ", 1) for line in block.decode().split("\n"))
                self.comments += "" in fields
                if "data" in fields:
                    data = fields["data"] if fields["data"] == "[DONE]" else json.loads(fields["data"])
                    self.frames.append(
                        Frame(fields.get("event"), data, int(fields["id"]) if "id" in fields else None)
                    )
                    yield self.frames[-1]


class Client:
    def __init__(self, url, key=None, headers=None):
        self.url = url
        self.key = key
        self.headers = ({"Authorization": f"Bearer {key}"} if key else {}) | (headers or {})

    def request(self, method, path, json=None, headers=None, **options):
        """On a connection of its own, so that any worker may take it."""
        headers = {"Connection": "close"} | self.headers | (headers or {})
        with requests.Session() as session:
            session.trust_env = False
            options.setdefault("timeout", TIMEOUT)
            return session.request(method, self.url + path, json=json, headers=headers, **options)

    def get(self, path, **options):
        return self.request("GET", path, **options)

    def post(self, path, json=None, **options):
        return self.request("POST", path, json, **options)

    def sse(self, method, path, json=None, **options):
        return Stream(self.request(method, path, json, stream=True, **options))

    def prompt(self, text, **fields):
        """Returns `{stream_id, session_id}`."""
        response = self.post("/api/chat/prompt", {"text": text, **fields})
        assert response.status_code == 200, response.text
        return response.json()

    def upload(self, name, data):
        """Returns what a prompt's `attachments` takes."""
        response = self.post("/api/files/upload", files={"file": (name, data)})
        assert response.status_code == 200, response.text
        return response.json()

    def stream(self, ids, cursor=None):
        headers = {} if cursor is None else {"Last-Event-ID": str(cursor)}
        stream = self.sse("GET", f"/api/chat/stream/{ids['stream_id']}", headers=headers)
        stream.ids, stream.session_id = ids, ids.get("session_id")
        return stream

    def start(self, text, **fields):
        """Prompt, and open the stream."""
        return self.stream(self.prompt(text, **fields))

    def turn(self, text, **fields):
        """Prompt, and read the stream to its end."""
        return self.start(text, **fields).finish()

    def cancel(self, ids):
        assert self.post("/api/chat/abort", {"stream_id": ids["stream_id"], "cancel": True}).json() == {
            "ok": True
        }

    def respond(self, ids, call_id, response):
        return self.post(
            "/api/chat/respond", {"stream_id": ids["stream_id"], "call_id": call_id, "response": response}
        )

    def messages(self, session_id):
        return self.get(f"/api/messages/{session_id}?limit=10000").json()["messages"]

    def history(self, session_id):
        """Each message as (role, text)."""
        return [
            (
                message["data"]["role"],
                "".join(p["data"]["text"] for p in message["parts"] if p["data"]["type"] == "text"),
            )
            for message in self.messages(session_id)
        ]
