"""Counts the tokens of one model call from its answer, in Anthropic's format or either of OpenAI's.

A caller may hang up before the count arrives, so what the provider has not counted is estimated.
"""

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property

from ...events import CHARACTERS_PER_TOKEN, IMAGE_CHARACTERS, Usage
from ...reading.json_values import Json, count_in, parse
from ...upstream import sse
from ...upstream.completions import usage_in

#: A PDF costs by its pages, which are not counted here. Anthropic takes up to 100.
PDF_CHARACTERS = 100 * IMAGE_CHARACTERS
#: The fields of a delta that hold what the model has written, or more such fields.
_WRITTEN = (
    *("choices", "delta", "message", "tool_calls", "function"),
    *("text", "thinking", "partial_json", "content", "reasoning", "reasoning_content", "arguments"),
)


class Meter:
    def __init__(self, request: bytes, limit: int) -> None:
        self._request = request
        self._limit = limit
        self._frames = sse.Parser(limit)
        self._whole = bytearray()
        self._counts: Json = {}
        self._written = 0
        #: Whether the counts cover all that was written.
        self._is_current = False

    def feed(self, piece: bytes, *, is_stream: bool) -> None:
        if is_stream:
            for frame in self._frames.feed(piece):
                self._take(parse(frame.data.encode()) or {})
        elif len(self._whole) < self._limit:
            self._whole += piece

    def usage(self, *, cut_off: bool) -> Usage:
        """An answer that ended by itself with neither a count nor a word was an error, and costs nothing."""
        if self._whole and (answer := parse(bytes(self._whole))):
            self._whole.clear()
            self._take(answer)
        usage, written = _usage(self._counts), self._written + len(self._whole)
        if not self._is_current and (cut_off or written):
            if not usage.tokens:
                usage.input = self._read
            usage.output = max(usage.output, -(-written // CHARACTERS_PER_TOKEN))
            usage.estimated = True
        return usage

    @cached_property
    def _read(self) -> int:
        files = _files(parse(self._request)) if b"base64" in self._request else ()
        spared = sum(max(0, len(encoded) - cost) for encoded, cost in files)
        return (len(self._request) - spared) // CHARACTERS_PER_TOKEN

    def _take(self, message: Json) -> None:
        if not str(message.get("type")).endswith(".done") and (written := _characters(message)):
            self._written, self._is_current = self._written + written, False
        match message:
            case {"type": "message_start", "message": {"usage": dict(counts)}}:
                self._counts = counts | {"output_tokens": 0}  # a placeholder until the message has ended
            case {"usage": dict(counts)} | {"response": {"usage": dict(counts)}}:
                self._counts |= {name: value for name, value in counts.items() if value}
                self._is_current = any(counts.values())


def _files(request: Json | None) -> Iterator[tuple[str, int]]:
    """Each with its cost in characters. In any other place, the model would read a file as text."""
    pending: list[object] = [request]
    while pending:
        match pending.pop():
            case (
                {"type": "image", "source": {"data": str(image)}}
                | {"type": "image_url", "image_url": {"url": str(image)}}
                | {"type": "input_image", "image_url": str(image)}
            ):
                yield image, IMAGE_CHARACTERS
            case (
                {"type": "document", "source": {"type": "base64", "data": str(pdf)}}
                | {"type": "file", "file": {"file_data": str(pdf)}}
                | {"type": "input_file", "file_data": str(pdf)}
            ):
                yield pdf, PDF_CHARACTERS
            case {"type": "tool_use"}:
                pass
            case dict() as parent:
                pending += map(parent.get, ("messages", "input", "content", "output"))
            case list(items):
                pending += items


def _characters(value: object) -> int:
    match value:
        case str():
            return len(value)
        case list():
            return sum(map(_characters, value))
        case dict():
            return sum(_characters(value[name]) for name in _WRITTEN if name in value)
    return 0


def _usage(counts: Json) -> Usage:
    if "prompt_tokens" in counts:
        with suppress(ValueError, TypeError, AttributeError):
            return usage_in(counts)
    # OpenAI's count of the input includes the cached tokens, and Anthropic's does not.
    included = count_in(counts.get("input_tokens_details"), "cached_tokens")
    return Usage(
        input=max(0, count_in(counts, "input_tokens") - included),
        output=count_in(counts, "output_tokens"),
        reasoning=count_in(counts.get("output_tokens_details"), "reasoning_tokens"),
        cache_read=included or count_in(counts, "cache_read_input_tokens"),
        cache_write=count_in(counts, "cache_creation_input_tokens"),
    )
