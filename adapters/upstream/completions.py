"""Translates a streamed chat completion into events, with no I/O."""

import json
from collections.abc import Generator, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import orjson

from ..events import LengthLimit, Output, Reasoning, Text, Usage
from ..reading.json_values import mend
from . import sse
from .response import UpstreamError

EXCERPT_CHARACTERS = 1_000


@dataclass(slots=True)
class RequestedCall:
    """A tool call that the model asks for, put together from its fragments."""

    id: str
    name: str = ""
    fragments: list[str] = field(default_factory=list)

    @property
    def arguments(self) -> str:
        return mend("".join(self.fragments))


class Envelope:
    """The JSON around a chunk's text. Most servers repeat it in every chunk, so only the text is parsed."""

    def __init__(self, before: str, after: str) -> None:
        self._before, self._after = before, after
        self._inside = slice(len(before), -len(after))
        self._closing, self._opening = f"{after}\n\n".encode(), f"data: {before}".encode()

    @classmethod
    def around(cls, text: str, chunk: str) -> "Envelope | None":
        before, found, after = chunk.partition(f'"content":{orjson.dumps(text).decode()}')
        return cls(f'{before}"content":', after) if found and chunk.count('"content"') == 1 else None

    def open(self, chunk: str) -> str | None:
        """The chunk's text, or None if the chunk does not have this envelope."""
        if chunk.startswith(self._before) and chunk.endswith(self._after):
            try:
                text = orjson.loads(chunk[self._inside])
            except orjson.JSONDecodeError:
                return None
            if type(text) is str:
                return text
        return None

    def open_burst(self, received: bytes) -> tuple[bytes, list[str], bytes] | None:
        """Split a read of many frames into its first frame, the texts of the middle frames, and the rest.

        Returns None unless every middle frame has this envelope.
        """
        if len(pieces := received.split(self._closing)) < 3:
            return None
        first, *inner, last = pieces
        opening, start = self._opening, len(self._opening)
        try:
            texts: list[Any] = [piece[:start] == opening and orjson.loads(piece[start:]) for piece in inner]
        except orjson.JSONDecodeError:
            return None
        return (first + self._closing, texts, last) if {*map(type, texts)} == {str} else None


class Completion:
    """One reply from the model. Its `calls` are complete once `events` has ended."""

    def __init__(self, max_bytes: int) -> None:
        self.calls: list[RequestedCall] = []
        self._max_bytes = max_bytes
        self._open_calls: dict[object, RequestedCall] = {}
        self._call_characters = 0
        self._finish_reason: str | None = None
        self._usage: Usage | None = None
        self._half = ""
        self._envelope: Envelope | None = None

    def events(self, body: Iterable[bytes]) -> Iterator[Output]:
        """One event for each delta. Raises `UpstreamError` unless the reply reaches its end."""
        try:
            done = yield from self._deltas(body)
        except sse.FrameTooLarge as error:
            raise UpstreamError(f"sent {error} (max_line_bytes)") from error
        if not (done or self._finish_reason):
            raise UpstreamError("ended its stream before the answer was complete")
        if self._half:
            yield Text(mend(self._half))
        if self._usage:
            yield self._usage
        if self._finish_reason == "length":
            yield LengthLimit()
        elif self._finish_reason in ("content_filter", "error"):
            raise UpstreamError(f"stopped the answer early ({self._finish_reason})")

    def _deltas(self, body: Iterable[bytes]) -> Generator[Output, None, bool]:
        """True if the stream said that it was done."""
        parser = sse.Parser(self._max_bytes)
        for received in body:
            envelope = self._envelope
            if envelope and len(received) <= self._max_bytes and (burst := envelope.open_burst(received)):
                head, texts, tail = burst
                if (yield from self._translate(parser.feed(head))):
                    return True
                if self._envelope is envelope:
                    yield from map(Text, filter(None, texts))
                    received = tail
                else:
                    # The first frame changed the envelope, or ended in half an emoji, so the rest needs a
                    # full parse.
                    received = received[len(head) :]
            if (yield from self._translate(parser.feed(received))):
                return True
        return False

    def _translate(self, frames: Iterable[sse.Frame]) -> Generator[Output, None, bool]:
        for frame in frames:
            if frame.event == "error":
                raise UpstreamError(f"failed: {explain(frame.data)}")
            if frame.event != "message" or not frame.data:
                continue
            if not (text := self._envelope and self._envelope.open(frame.data)):
                if frame.data.strip() == "[DONE]":
                    return True
                thought, text = self._parse(frame.data)
                if thought:
                    yield Reasoning(thought)
            if text:
                yield Text(text)
        return False

    def _parse(self, data: str) -> tuple[str, str]:
        """The chunk's reasoning and its text."""
        try:
            try:
                chunk, strict = orjson.loads(data), True
            except orjson.JSONDecodeError:
                chunk, strict = json.loads(data), False
            if chunk.get("error"):
                raise UpstreamError(f"failed: {explain(data)}")
            thought, text = self._read(chunk)
        except (ValueError, TypeError, AttributeError, LookupError, OverflowError, RecursionError) as error:
            raise UpstreamError(f"sent a malformed chunk: {data[:200]!r}") from error
        if self._half or not strict:
            self._envelope = None
            return mend(thought), text and self._pair_up(text)
        self._envelope = Envelope.around(text, data) if text and not (thought or self.calls) else None
        return thought, text

    def _read(self, chunk: dict[str, Any]) -> tuple[str, str]:
        """Record the chunk's usage, finish reason and tool calls, and return its reasoning and its text."""
        if usage := chunk.get("usage"):
            self._usage = _usage(usage, chunk.get("model"))  # some servers send a running total
        if not (choices := chunk.get("choices")):
            return "", ""
        choice = choices[0]
        if reason := choice.get("finish_reason"):
            self._finish_reason = reason
        delta = choice.get("delta") or {}
        if fragments := delta.get("tool_calls"):
            for fragment in fragments:
                self._add_to_call(fragment)
        thought = delta.get("reasoning_content") or delta.get("reasoning") or ""
        text = delta.get("content") or delta.get("refusal") or ""
        if type(text) is not str or type(thought) is not str:
            raise TypeError("a delta is not text")
        return thought, text

    def _add_to_call(self, fragment: dict[str, Any]) -> None:
        # Some servers give every call the same index, or none, so a new id also starts a call.
        index, call_id = fragment.get("index"), mend(fragment.get("id") or "")
        call = self._open_calls.get(index)
        if call is None or call_id not in ("", call.id):
            call = self._open_calls[index] = RequestedCall(call_id)
            self.calls.append(call)
        function = fragment.get("function") or {}
        call.name = call.name or mend(function.get("name") or "")
        arguments = function.get("arguments") or ""
        call.fragments.append(arguments if isinstance(arguments, str) else json.dumps(arguments))
        self._call_characters += len(call.fragments[-1]) + 1
        if self._call_characters > self._max_bytes:
            raise UpstreamError(f"sent tool calls of more than {self._max_bytes:,} bytes (max_line_bytes)")

    def _pair_up(self, text: str) -> str:
        """JavaScript may split a surrogate pair across deltas, so hold a trailing half for the next delta."""
        text, self._half = self._half + text, ""
        if "\ud800" <= text[-1] <= "\udbff":
            text, self._half = text[:-1], text[-1]
        return mend(text)


def explain(body: bytes | str) -> str:
    """The message in a server's error, whichever of the usual shapes it has."""
    text = body if isinstance(body, str) else body.decode(errors="replace")
    try:
        found = json.loads(text)
    except (ValueError, RecursionError):
        found = None
    for key in ("error", "detail", "message"):
        if isinstance(found, dict) and key in found:
            found = found[key]
    message = mend(found) if isinstance(found, str) else text
    return " ".join(message.split())[:EXCERPT_CHARACTERS] or "no reason given"


def _usage(usage: dict[str, Any], model: object) -> Usage:
    cached = int((usage.get("prompt_tokens_details") or {}).get("cached_tokens") or 0)
    return Usage(
        input=max(int(usage.get("prompt_tokens") or 0) - cached, 0),
        output=int(usage.get("completion_tokens") or 0),
        reasoning=int((usage.get("completion_tokens_details") or {}).get("reasoning_tokens") or 0),
        cache_read=cached,
        model=mend(model) if isinstance(model, str) else None,
    )
