"""A client of the chat API that loses nothing when the connection drops."""

import math
import re
import time
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click
import orjson
import requests
import urllib3

from ..adapters.upstream import sse
from ..web.access import is_loopback
from .terminal import Terminal, harmless

#: How long a script waits for the server to come back. A person decides that with Ctrl-C.
UNATTENDED_SECONDS = 900
#: The connect and read timeouts, in seconds. The read timeout is three default heartbeat intervals.
TIMEOUTS = (10, 45)
DROPPED = (
    requests.ConnectionError,
    requests.Timeout,
    requests.exceptions.ChunkedEncodingError,
    urllib3.exceptions.HTTPError,
)
ENDINGS = ("done", "agent-error", "error")
LEFT = "The turn was not stopped, and may go on when the server is back."


class Refused(click.ClickException):
    def __init__(self, response: requests.Response) -> None:
        self.status = response.status_code
        self.transient = self.status == 429 or self.status >= 500
        try:
            reason = str(response.json()["detail"])
        except (ValueError, KeyError, TypeError):
            reason = f"{response.request.method} answered {self.status}; is --url a Turnwire server?"
        advice = ". Give one with --key or TURNWIRE_KEY" if self.status == 401 else ""
        super().__init__(harmless(reason) + advice)


class Remote:
    def __init__(self, url: str, key: str | None) -> None:
        self.url = (url if "://" in url else f"http://{url}").strip().rstrip("/")
        if not (host := re.fullmatch(r"https?://([^/\s]+).*", self.url, re.IGNORECASE)):
            raise click.BadParameter("expected one such as http://127.0.0.1:5002", param_hint="--url")
        if not re.fullmatch(r"[!-~]*", key := (key or "").strip()):
            raise click.BadParameter("a key has no spaces or accents; copy it again", param_hint="--key")
        self.http = requests.Session()
        self.http.trust_env = not is_loopback(host[1])  # a proxy cannot reach our loopback
        if key:
            self.http.headers["Authorization"] = f"Bearer {key}"

    def request(self, method: str, path: str, **options: Any) -> requests.Response:
        response = self.http.request(method, f"{self.url}/api/{path}", timeout=TIMEOUTS, **options)
        if not response.ok:
            raise Refused(response)
        return response

    def call(self, method: str, path: str, body: dict[str, Any] | None = None, **options: Any) -> Any:
        """Send a request, and retry once, because a server restart breaks a kept-alive connection.

        The idempotency key keeps a prompt from running twice.
        """
        options |= {"json": body, "headers": {"Idempotency-Key": str(uuid.uuid4())}}
        try:
            try:
                return self.request(method, path, **options).json()
            except DROPPED:
                time.sleep(0.5)
                return self.request(method, path, **options).json()
        except (*DROPPED, ValueError) as error:
            raise click.ClickException(
                f"No Turnwire server answers at {self.url}. Start one with `turnwire serve`, or give --url"
            ) from error

    def upload(self, file: Path) -> str:
        """Returns the id that a prompt names the file by."""
        try:
            form = {"file": (click.format_filename(file.name), file.read_bytes())}
        except OSError as error:
            raise click.FileError(str(file), error.strerror) from error
        try:
            return str(self.call("POST", "files/upload", files=form)["file_id"])
        except Refused as refusal:
            raise click.ClickException(f"Cannot attach {harmless(str(file))}: {refusal.message}") from refusal

    def delivered(self, path: str, body: dict[str, Any]) -> bool:
        """Post something that is safe to repeat. False means that it is worth trying again."""
        try:
            self.request("POST", path, json=body)
        except DROPPED:
            return False
        except Refused as refusal:
            if refusal.transient:
                return False
            raise
        return True


class Outage:
    """Paces the attempts to reach a server that may be restarting."""

    def __init__(self, terminal: Terminal, notice: str) -> None:
        self._terminal = terminal
        self._notice = notice
        self._deadline: float | None = None

    def wait(self) -> None:
        if self._deadline is None:
            patience = math.inf if self._terminal.interactive else UNATTENDED_SECONDS
            self._deadline = time.monotonic() + patience
            self._terminal.show_status(self._notice)
        if time.monotonic() > self._deadline:
            raise click.ClickException(f"The server has been gone for {UNATTENDED_SECONDS} seconds. {LEFT}")
        time.sleep(0.5)

    def end(self) -> None:
        self._deadline = None
        self._terminal.clear_status()


class Stream:
    """One turn's events. A new iteration resumes after the last event that was yielded."""

    def __init__(self, remote: Remote, stream_id: str, terminal: Terminal) -> None:
        self._remote = remote
        self._path = f"chat/stream/{stream_id}"
        self._terminal = terminal
        self._cursor = "0"

    def __iter__(self) -> Iterator[tuple[str, dict[str, Any]]]:
        outage = Outage(self._terminal, "Reconnecting...")
        while True:
            for frame in self._until_dropped():
                outage.end()
                self._cursor = frame.id or self._cursor
                yield frame.event, orjson.loads(frame.data)
                if frame.event in ENDINGS:
                    return
            outage.wait()

    def _until_dropped(self) -> Iterator[sse.Frame]:
        parser, headers = sse.Parser(), {"Last-Event-ID": self._cursor, "Accept-Encoding": "identity"}
        try:
            with self._remote.request("GET", self._path, headers=headers, stream=True) as response:
                while received := response.raw.read1(65536):
                    yield from parser.feed(received)
        except DROPPED:
            return
        except Refused as refusal:
            if not refusal.transient:
                raise
