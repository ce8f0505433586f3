"""Asks a chat-completions server for one reply, retries if it is busy, and explains its refusals."""

import os
import random
import time
from collections.abc import Iterator
from contextlib import suppress
from email.utils import mktime_tz, parsedate_tz
from itertools import count
from typing import Any

from pydantic import AnyHttpUrl

from ..contract import AgentError, Readiness
from ..events import Output
from ..turn import Cancel
from ..upstream.completions import Completion, explain
from ..upstream.connections import Upstream
from ..upstream.dialer import Unreachable
from ..upstream.interruptible import Cancelled
from ..upstream.response import UpstreamError

ENDPOINT = "/chat/completions"
FIRST_BACKOFF_SECONDS = 0.5
MAX_WAIT_SECONDS = 60.0


class Rejected(AgentError):
    """The server refused the content of the request."""


class ModelServer:
    def __init__(self, base_url: AnyHttpUrl, api_key_env: str | None, retries: int) -> None:
        self._upstream = Upstream(base_url, ENDPOINT)
        self._api_key_env = api_key_env
        self._retries = retries

    def stream(self, request: dict[str, Any], completion: Completion, cancel: Cancel) -> Iterator[Output]:
        """The reply's events. Nothing is sent again once the reply has begun."""
        request = {**request, "stream": True}
        try:
            for attempt in count():
                with self._upstream.request(ENDPOINT, self._login(), cancel, request) as response:
                    if response.is_stream:
                        yield from completion.events(response)
                        return
                    refusal = self._refusal(response.status, response.read())
                if response.status in (400, 413, 422):
                    raise Rejected(self._describe(refusal))
                if attempt == self._retries or not (response.status == 429 or response.status >= 500):
                    raise refusal
                wait = _seconds_to_wait(response.headers.get("retry-after", ""), attempt)
                if wait > MAX_WAIT_SECONDS:
                    raise UpstreamError(f"{refusal} (try again in {wait:.0f} s)")
                if cancel.wait(wait):
                    raise Cancelled
        except UpstreamError as error:
            raise AgentError(self._describe(error)) from error

    def check(self) -> Readiness:
        try:
            status, body = self._upstream.probe("/models", self._login())
            if status != 200:
                # Not every server or key may list models. An empty request tries the real endpoint.
                status, body = self._upstream.probe(ENDPOINT, self._login(), {})
            if status not in (200, 400, 422):
                raise self._refusal(status, body)
        except UpstreamError as error:
            return Readiness(ready=False, detail=self._describe(error))
        return Readiness(ready=True)

    def _key(self) -> str:
        return os.environ.get(self._api_key_env, "").strip() if self._api_key_env else ""

    def _login(self) -> dict[str, str]:
        if not self._api_key_env:
            return {}
        if not (key := self._key()):
            raise UpstreamError(f"needs a key. Set {self._api_key_env}, the variable that api_key_env names.")
        return {"Authorization": f"Bearer {key}"}

    def _refusal(self, status: int, body: bytes) -> UpstreamError:
        if status < 400:
            return UpstreamError(f"answered {status} with no event stream. Check base_url.")
        hint = ""
        if status in (401, 403) and self._api_key_env:
            hint = f" (check the key in {self._api_key_env})"
        elif status in (401, 403):
            hint = " (set api_key_env to the name of the variable that holds the key)"
        elif status == 404:
            hint = " (check model, and base_url, which usually ends in /v1)"
        return UpstreamError(f"answered {status}: {explain(body)}{hint}")

    def _describe(self, error: UpstreamError) -> str:
        message = f"The model server at {self._upstream.root} {error}"
        if isinstance(error, Unreachable):
            message += ". Start it, or correct base_url."
        # A server may quote the key that it refuses. Short keys are only placeholders, such as "ollama".
        return message.replace(key, "[key]") if len(key := self._key()) > 8 else message


def _seconds_to_wait(retry_after: str, attempt: int) -> float:
    """`Retry-After` holds seconds or a date. Without that header, back off exponentially with jitter."""
    with suppress(ValueError, OverflowError):
        date = parsedate_tz(retry_after)
        return max(0.0, mktime_tz(date) - time.time() if date else float(retry_after))
    return min(FIRST_BACKOFF_SECONDS * 2.0**attempt * random.uniform(0.75, 1.25), MAX_WAIT_SECONDS)
