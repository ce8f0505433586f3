"""Asks a chat-completions server for one reply, retries if it is busy, and explains its refusals."""

import os
import random
import time
from collections.abc import Generator, Iterator
from contextlib import suppress
from email.utils import mktime_tz, parsedate_tz

from pydantic import AnyHttpUrl

from ..contract import AgentError, ContextOverflow, Readiness, Unreadable
from ..events import Output, Retrying
from ..interruptible import Cancelled
from ..reading.json_values import Json, parse
from ..recovery import Unexplained
from ..turn import Turn
from ..upstream.completions import Completion, ReportedError
from ..upstream.connections import Upstream
from ..upstream.dialer import Unreachable
from ..upstream.providers import replies, wording
from ..upstream.providers.workarounds import WORKAROUNDS, Workaround
from ..upstream.response import NoResponse, UpstreamError

ENDPOINT = "/chat/completions"
FIRST_BACKOFF_SECONDS = 0.5
LOADING_POLL_SECONDS = 2.0
MAX_WAIT_SECONDS = 60.0


class TooLong(ContextOverflow):
    """The request does not fit into the context. `share` of it would, if the server said how much."""

    def __init__(self, message: str, share: float | None) -> None:
        super().__init__(message)
        self.share = share


class Rejected(AgentError):
    """The server objects to something in the request."""


class Filtered(AgentError):
    """A content filter stopped a reply that had begun."""


class _Refusal(ReportedError):
    """The server answered with something other than a stream."""

    #: The seconds that its `Retry-After` header asks for.
    retry_after: float | None = None


class ModelServer:
    def __init__(self, base_url: AnyHttpUrl, api_key_env: str | None, retries: int) -> None:
        self._upstream = Upstream(base_url, ENDPOINT)
        self.root = self._upstream.root
        self._api_key_env = api_key_env
        self._retries = retries
        #: The workarounds that this server has turned out to need.
        self._needed: list[Workaround] = []

    def stream(self, request: Json, turn: Turn) -> Generator[Output, None, Completion]:
        """Yield the reply's events, and return it. Nothing is sent again once the reply has begun."""
        request = {**request, "stream": True}
        for workaround in self._needed:
            request = workaround.amend(request)
        tried: list[Workaround] = []
        max_tokens = request.get("max_completion_tokens") or request.get("max_tokens")
        patience = _Patience(self._retries)
        while True:
            completion = Completion(turn.max_line_bytes, max_tokens=max_tokens)
            try:
                yield from self._attempt(request, completion, turn)
            except UpstreamError as error:
                if (found := _workaround_for(error, request)) and found not in tried:
                    request = found.amend(request)
                    tried.append(found)
                    continue
                if completion.has_begun or (seconds := patience.wait_after(error)) is None:
                    raise self._failure(error, completion) from error
            else:
                # Only now is it certain that the workarounds were what the server wanted.
                self._needed = [known for known in self._needed if known not in tried] + tried
                return completion
            yield Retrying(seconds)
            if turn.cancel.wait(seconds):
                raise Cancelled

    def check(self) -> Readiness:
        try:
            status, body = self._upstream.probe("/models", self._login())
            if status == 200 and _is_page(body):
                raise UpstreamError("answered with a web page where its models should be. Check base_url.")
            if status != 200 or not replies.lists_models(body):
                # Not every server or key may list models. An empty request tries the real endpoint.
                status, body = self._upstream.probe(ENDPOINT, self._login(), {})
                understood = status in (400, 422) or (status == 200 and b'"choices"' in body)
                if _is_page(body) or not understood:
                    raise self._refusal(status, body)
        except UpstreamError as error:
            return Readiness(ready=False, detail=self._describe(error))
        return Readiness(ready=True)

    def _attempt(self, request: Json, completion: Completion, turn: Turn) -> Iterator[Output]:
        with self._upstream.request(ENDPOINT, self._login(), turn.cancel, request) as response:
            if response.is_stream:
                yield from completion.events(response)
                if completion.is_blank:
                    raise ReportedError("ended its stream without an answer", "no answer")
                return
            refusal = self._refusal(response.status, response.read())
        refusal.retry_after = _seconds_in(response.headers.get("retry-after", ""))
        raise refusal

    def _failure(self, error: UpstreamError, completion: Completion) -> AgentError:
        message = self._describe(error)
        if not isinstance(error, ReportedError):
            return AgentError(message)
        status, report = error.status, error.report
        filtered = wording.means_filtered(status, report)
        if completion.has_begun:
            return Filtered(message) if filtered else AgentError(message)
        if wording.means_overflow(status, report):
            return TooLong(message, wording.share_that_fits(report))
        if wording.says_unreadable(report) and not filtered:
            return Unreadable(message)
        if filtered or wording.means_invalid(status, report):
            return Rejected(message)
        return Unexplained(message) if wording.may_blame_request(status, report) else AgentError(message)

    def _key(self) -> str:
        return os.environ.get(self._api_key_env, "").strip() if self._api_key_env else ""

    def _login(self) -> dict[str, str]:
        if not self._api_key_env:
            return {}
        if not (key := self._key()):
            raise UpstreamError(f"needs a key. Set {self._api_key_env}, the variable that api_key_env names.")
        return {"Authorization": f"Bearer {key}"}

    def _refusal(self, status: int, body: bytes) -> _Refusal:
        report = body.decode(errors="replace")
        if status < 400 and not wording.is_error(parse(body) or {}):
            return _Refusal(f"answered {status} with no event stream. Check base_url.", "", status)
        hint = ""
        if status in (401, 403) and self._api_key_env:
            hint = f" (check the key in {self._api_key_env})"
        elif status in (401, 403):
            hint = " (set api_key_env to the name of the variable that holds the key)"
        elif status == 404 and not wording.says_unreadable(report):
            hint = " (check model, and base_url, which usually ends in /v1)"
        return _Refusal(f"answered {status}: {wording.explain(report)}{hint}", report, status)

    def _describe(self, error: UpstreamError) -> str:
        message = f"The model server at {self.root} {error}"
        if isinstance(error, Unreachable):
            message += ". Start it, or correct base_url."
        elif isinstance(error, _Refusal) and error.retry_after:
            message += f" (try again in {error.retry_after:.0f} s)"
        # A server may quote the key that it refuses. Short keys are only placeholders, such as "ollama".
        return message.replace(key, "[key]") if len(key := self._key()) > 8 else message


class _Patience:
    """Decides, for one request, whether to send it again and when."""

    def __init__(self, retries: int) -> None:
        self._retries = retries
        self._retried = 0
        self._loading_seconds = 0.0

    def wait_after(self, error: UpstreamError) -> float | None:
        """The seconds to wait, or None to give up."""
        if self._retried == self._retries:
            return None
        seconds = None
        if isinstance(error, _Refusal):
            seconds = error.retry_after
            if seconds is None and wording.means_loading(error.status, error.report):
                self._loading_seconds += LOADING_POLL_SECONDS
                return LOADING_POLL_SECONDS if self._loading_seconds <= MAX_WAIT_SECONDS else None
        is_busy = isinstance(error, ReportedError) and wording.means_busy(error.status, error.report)
        if not (is_busy or isinstance(error, NoResponse)):
            return None
        if seconds is None:
            backoff = FIRST_BACKOFF_SECONDS * 2.0**self._retried * random.uniform(0.75, 1.25)
            seconds = min(backoff, MAX_WAIT_SECONDS)
        self._retried += 1
        return round(seconds, 1) if seconds <= MAX_WAIT_SECONDS else None


def _workaround_for(error: UpstreamError, request: Json) -> Workaround | None:
    if not (isinstance(error, _Refusal) and wording.means_invalid(error.status, error.report)):
        return None
    fitting = (workaround for workaround in WORKAROUNDS if workaround.answers(error.report))
    return next((workaround for workaround in fitting if workaround.amend(request) != request), None)


def _is_page(body: bytes) -> bool:
    return body.lstrip().startswith(b"<")


def _seconds_in(retry_after: str) -> float | None:
    """`Retry-After` holds seconds or a date."""
    with suppress(ValueError, OverflowError):
        date = parsedate_tz(retry_after)
        return max(0.0, mktime_tz(date) - time.time() if date else float(retry_after))
    return None
