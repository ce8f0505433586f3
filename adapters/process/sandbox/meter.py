"""Counts the tokens of one model call from its answer, in Anthropic's format or either of OpenAI's.

A caller may hang up before the count arrives, so what the provider has not counted is estimated.
"""

from collections.abc import Iterator
from contextlib import suppress

from ...events import BYTES_PER_TOKEN, IMAGE_BYTES, Usage, utf8_size
from ...reading.json_size import more_values_than
from ...reading.json_values import Json, parse
from ...upstream.usage import of_any_format
from .body import MAX_VALUES, Body
from .provider_errors import is_error

#: A PDF costs by its pages, which are not counted here. Anthropic takes up to 100.
PDF_BYTES = 100 * IMAGE_BYTES
#: The fields of a delta that hold what the model has written, or more such fields.
_WRITTEN = (
    *("choices", "delta", "message", "tool_calls", "function", "output", "refusal"),
    *("text", "thinking", "partial_json", "content", "reasoning", "reasoning_content", "arguments"),
)


class Meter:
    def __init__(self, request: Body) -> None:
        spared = sum(max(0, request.size_of(encoded) - cost) for encoded, cost in _files(request))
        self._read = (request.size - spared) // BYTES_PER_TOKEN
        self._counts: Json = {}
        self._written = 0
        #: Whether the counts cover all that was written.
        self._is_current = False
        self._has_failed = False

    def take(self, data: bytes) -> Json | None:
        """Count a frame's data or a whole answer. Return it parsed, unless it is no JSON of a sane size."""
        if len(data) > MAX_VALUES and more_values_than(MAX_VALUES, data):  # a caller can ask for logprobs
            self.take_unread(len(data))
            return {}
        if (message := parse(data)) is None:
            return None
        if is_error(message):
            self._has_failed = True
        elif not str(message.get("type")).endswith(".done") and (written := _size(message)):
            self.take_unread(written)
        match message:
            case {"type": "message_start", "message": {"usage": dict(counts)}}:
                self._counts = counts | {"output_tokens": 0}  # a placeholder until the message has ended
            case {"usage": dict(counts)} | {"response": {"usage": dict(counts)}}:
                self._counts |= {name: value for name, value in counts.items() if value}
                self._is_current = _usage(counts).tokens > 0
        return message

    def take_unread(self, size: int) -> None:
        self._written, self._is_current = self._written + size, False

    def usage(self) -> Usage:
        """An error that came before any word costs only what the provider has counted."""
        usage = _usage(self._counts)
        if not self._is_current and (self._written or not self._has_failed):
            if not usage.tokens:
                usage.input = self._read
            usage.output = max(usage.output, -(-self._written // BYTES_PER_TOKEN))
            usage.estimated = True
        return usage


def _files(request: Body) -> Iterator[tuple[str, int]]:
    """Each with its cost in bytes. In any other place, the model would read a file as text."""
    for place, part in request.objects():
        match part if place in ("content", "output") else None:
            case (
                {"type": "image", "source": {"data": str(image)}}
                | {"type": "image_url", "image_url": {"url": str(image)}}
                | {"type": "input_image", "image_url": str(image)}
            ):
                yield image, IMAGE_BYTES
            case (
                {"type": "document", "source": {"type": "base64", "data": str(pdf)}}
                | {"type": "file", "file": {"file_data": str(pdf)}}
                | {"type": "input_file", "file_data": str(pdf)}
            ):
                yield pdf, PDF_BYTES


def _size(value: object) -> int:
    match value:
        case str():
            return utf8_size(value)
        case list():
            return sum(map(_size, value))
        case dict():
            return sum(_size(value[name]) for name in _WRITTEN if name in value)
    return 0


def _usage(counts: Json) -> Usage:
    with suppress(ValueError, TypeError, AttributeError):
        return of_any_format(counts)
    return Usage()
