"""Translates a streamed chat completion into events, with no I/O."""

import json
from collections.abc import Generator, Iterable, Iterator
from typing import Any

import orjson

from ..events import Declined, LengthLimit, Output, Reasoning, Text, Usage
from ..interruptible import Cancelled
from ..reading.json_values import Json, first_text, mend
from . import sse
from .providers import replies, wording
from .response import UpstreamError
from .tool_calls import CallAssembler, RequestedCall
from .usage import Unlisted, of_chat_completion


class ReportedError(UpstreamError):
    """The server said that it failed. `report` is what it said, and `status` is 200 if a stream said it."""

    def __init__(self, message: str, report: str, status: int = 200) -> None:
        super().__init__(message)
        # An error may go on to quote the whole request, whose words must not pass for the server's.
        self.report = report[: wording.EXCERPT_CHARACTERS]
        self.status = status


class Envelope:
    """The frame around a chunk's text. Most servers repeat it in every chunk, so only the text is parsed."""

    def __init__(self, before: str, after: str) -> None:
        self._opening, self._closing = f"data: {before}".encode(), f"{after}\n\n".encode()
        self._inside = slice(len(self._opening), -len(self._closing))

    @classmethod
    def around(cls, text: str, chunk: str) -> "Envelope | None":
        before, found, after = chunk.partition(f'"content":{orjson.dumps(text).decode()}')
        is_plain = found and chunk.count('"content"') == 1 and "\n" not in chunk
        return cls(f'{before}"content":', after) if is_plain else None

    def open(self, received: bytes) -> str | None:
        """The text, if a read holds exactly one frame and that has this envelope."""
        if received.startswith(self._opening) and received.endswith(self._closing):
            try:
                text = orjson.loads(received[self._inside])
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
    """One reply from the model. Its `calls` and `returned_fields` are complete once `events` has ended."""

    def __init__(
        self, max_bytes: int, *, max_tokens: int | None = None, unlisted_tokens: Unlisted = "reasoning"
    ) -> None:
        #: Whether any text or reasoning has arrived.
        self.has_begun = False
        self._max_bytes = max_bytes
        self._max_tokens = max_tokens
        self._unlisted_tokens = unlisted_tokens
        self._assembler = CallAssembler()
        self._thoughts: list[str] = []
        self._fields: Json = {}
        self._has_deltas = False
        self._has_declined = False
        self._used_all_tokens = False
        self._held_characters = 0
        self._finish_reason = ""
        self._stray_chunk = ""
        self._usage: Usage | None = None
        self._half = ""
        self._envelope: Envelope | None = None

    @property
    def calls(self) -> list[RequestedCall]:
        """None are given from a reply that was cut off, since their arguments may be too."""
        return [] if self._is_cut_off else self._assembler.calls

    @property
    def is_blank(self) -> bool:
        """Whether the stream held neither a reply nor a reason for having none."""
        return not (self.has_begun or self.calls or self._finish_reason)

    @property
    def returned_fields(self) -> Json:
        """What the server wants back with this reply in later requests."""
        return self._fields | ({"reasoning_content": mend("".join(self._thoughts))} if self._thoughts else {})

    def events(self, body: Iterable[bytes]) -> Iterator[Output]:
        """One event for each delta. Raises `UpstreamError` unless the reply reaches a good end."""
        try:
            if not ((yield from self._deltas(body)) or self._finish_reason):
                raise self._failure("ended its stream before the answer was complete")
            if self._half:
                yield Text(mend(self._half))
            self._check_ending()
        except sse.FrameTooLarge as error:
            raise UpstreamError(f"sent {error} (max_line_bytes)") from error
        except (UpstreamError, Cancelled):
            if self._usage:
                yield self._usage
            raise
        if self._usage:
            yield self._usage
        if self._is_cut_off:
            yield LengthLimit()
        if self._has_declined and not self.calls:
            yield Declined()

    @property
    def _is_cut_off(self) -> bool:
        """vLLM ends with `tool_calls` even if the limit has cut a call short."""
        return self._finish_reason in replies.ENDS_AT_A_LIMIT or self._used_all_tokens

    def _check_ending(self) -> None:
        reason = self._finish_reason
        is_empty = not (self.has_begun or self.calls or self._used_all_tokens)
        if reason in replies.ENDS_WITH_FULL_CONTEXT and is_empty:
            raise ReportedError(f"had no room for an answer ({reason})", "context length exceeded")
        if reason and reason not in replies.ENDS_WELL | replies.ENDS_AT_A_LIMIT:
            raise ReportedError(f"stopped the answer early ({reason})", reason)
        if is_empty and (self._stray_chunk or reason in replies.ENDS_IN_CALLS):
            raise self._failure("ended its stream without an answer")

    def _failure(self, message: str) -> UpstreamError:
        """A chunk that held no part of a reply is probably an error in a form of the server's own."""
        stray = self._stray_chunk
        return (
            ReportedError(f"{message}: {wording.explain(stray)}", stray) if stray else UpstreamError(message)
        )

    def _deltas(self, body: Iterable[bytes]) -> Generator[Output, None, bool]:
        """True if the stream said that it was done."""
        parser = sse.Parser(self._max_bytes)
        for received in body:
            envelope = self._envelope if len(received) <= self._max_bytes else None
            if envelope and parser.is_between_frames and (text := envelope.open(received)):
                yield Text(text)
                continue
            if envelope and (burst := envelope.open_burst(received)):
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
                raise _reported(frame.data)
            if frame.event != "message" or not frame.data:
                continue
            if not (text := self._envelope and self._envelope.open(f"data: {frame.data}\n\n".encode())):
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
            if wording.is_error(chunk):
                raise _reported(data)
            self._envelope = None
            if usage := chunk.get("usage"):  # some servers send a running total
                self._usage = of_chat_completion(usage, self._unlisted_tokens)
                self._usage.model = mend(first_text(chunk, "model")) or None
                if self._max_tokens:
                    self._used_all_tokens = usage.get("completion_tokens") == self._max_tokens
            if not (choices := chunk.get("choices")):
                if choices is None and not (usage or self.has_begun):
                    self._stray_chunk = data
                return "", ""
            thought, text, is_plain = self._read(choices[0])
        except (ValueError, TypeError, AttributeError, LookupError, OverflowError, RecursionError) as error:
            raise UpstreamError(f"sent a malformed chunk: {data[:200]!r}") from error
        if thought or text:
            self.has_begun, self._stray_chunk = True, ""
        if self._half or not strict:
            return mend(thought), text and self._pair_up(text)
        if text and is_plain:
            self._envelope = Envelope.around(text, data)
        return thought, text

    def _read(self, choice: Json) -> tuple[str, str, bool]:
        """Record what a choice holds. Return its reasoning, its text, and whether the text was all."""
        if choice.get("error"):
            raise _reported(json.dumps(choice))
        reason = replies.ending_of(choice)
        # A gateway may add a `stop` of its own after the provider's ending.
        if reason not in ("", "null") and self._finish_reason in ("", *replies.ENDS_WELL):
            self._finish_reason = reason
        delta = choice.get("delta") or {}
        # Some servers stream a whole `message` in place of deltas, and others repeat their deltas in one.
        self._has_deltas = self._has_deltas or any(value for key, value in delta.items() if key != "role")
        if not self._has_deltas:
            delta = choice.get("message") or {}
        thought, text = replies.thought_and_text(delta)
        if refusal := replies.refusal_in(delta):
            self._has_declined, text = True, text or refusal
        if isinstance(piece := delta.get("reasoning_content"), str) and piece:
            self._thoughts.append(piece)
        held = self._held_characters
        for fragment in self._hold(delta.get("tool_calls")) or ():
            self._assembler.add(fragment)
        if details := self._hold(delta.get("reasoning_details")):
            replies.add_details(self._fields.setdefault("reasoning_details", []), details)
        if extra := self._hold(delta.get("extra_content")):
            self._fields["extra_content"] = extra
        return thought, text, not thought and held == self._held_characters

    def _hold(self, value: Any) -> Any:
        """Count a value that is kept until the reply ends, which no limit on events would catch."""
        if value:
            self._held_characters += len(repr(value))
            if self._held_characters > self._max_bytes:
                raise UpstreamError(
                    f"sent tool calls and signatures of more than {self._max_bytes:,} bytes (max_line_bytes)"
                )
        return value

    def _pair_up(self, text: str) -> str:
        """JavaScript may split a surrogate pair across deltas, so hold a trailing half for the next delta."""
        text, self._half = self._half + text, ""
        if "\ud800" <= text[-1] <= "\udbff":
            text, self._half = text[:-1], text[-1]
        return mend(text)


def _reported(data: str) -> ReportedError:
    return ReportedError(f"failed: {wording.explain(data)}", data)
