"""The JSON of a model call, parsed at a bounded cost and encoded anew.

Most of a call is text and files that the relay need not read, and Python would hold them at up to four times
their size. So long strings stay in the bytes that arrived, and only the outline around them is parsed.
"""

import re
import secrets
from collections.abc import Iterator
from itertools import count

import orjson

from ....concurrency import breathe
from ...reading.json_size import more_values_than, without_escaped_quotes
from ...reading.json_values import Json
from .ports import Rejected

#: A tool call with its result has about 25 values, so these hold a context of over 10,000 calls.
MAX_VALUES = 300_000
MAX_OUTLINE_BYTES = 8 * 2**20
#: No name that the relay looks for is this long, even with each letter escaped.
LONG_STRING_BYTES = 256
#: The work between two chances for other greenlets to run.
SLICE_BYTES = 64 * 2**10
SLICE_VALUES = 5_000
#: The fields that hold JSON of a tool's or a caller's own, which means nothing to the provider.
FREE_FORM = frozenset(
    {"parameters", "input_schema", "output_schema", "schema", "input_examples", "arguments"}
    | {"metadata", "client_metadata"}
)
#: The places of a request's own fields. Gateways merge `extra_body` into the request.
TOP = ("", "extra_body")

_QUOTE = re.compile(b'"')
#: JavaScript writes half a surrogate pair wherever it has cut a string inside an emoji. orjson refuses that.
_SURROGATE = re.compile(rb"\\u[dD][89a-fA-F]")


class Body:
    def __init__(self, content: bytes | bytearray) -> None:
        self.size = len(content)
        self._content = content
        #: In the outline, a long string holds its offsets between two of these, which no caller can guess.
        self._mark = secrets.token_hex(8)
        outline = self._outline()
        if more_values_than(MAX_VALUES, outline):
            raise too_large(f"{MAX_VALUES:,} JSON values")
        try:
            self.fields: Json = orjson.loads(outline)
        except orjson.JSONDecodeError as error:
            raise Rejected(400, f"The request is not valid JSON ({error.msg}).") from None
        if not isinstance(self.fields, dict):
            raise Rejected(400, "The request must be a JSON object.")

    def objects(self) -> Iterator[tuple[str, Json]]:
        """Each object that the provider interprets, with the name of the field that holds it or its list.

        Names are case-folded, since Go's parser, which many gateways use, ignores their case.
        """
        pending: list[tuple[str, object]] = [("", self.fields)]
        steps = count(1)
        while pending:
            place, value = pending.pop()
            if not next(steps) % SLICE_VALUES:
                breathe()
            if type(value) is list:
                pending += ((place, item) for item in value)
            elif type(value) is dict:
                yield place, value
                for key, inner in value.items():
                    name = key.casefold()
                    is_tools_input = name == "input" and place not in TOP
                    if type(inner) in (dict, list) and name not in FREE_FORM and not is_tools_input:
                        pending.append((name, inner))

    def size_of(self, text: str) -> int:
        """The bytes of one of the strings in `fields`."""
        if not text.startswith(self._mark):
            return len(text)
        start, end = _offsets(text.split(self._mark)[1])
        return end - start

    def encoded(self) -> bytearray:
        """`fields` as JSON. Each key is there once, so the provider cannot read it differently."""
        try:
            first, *pieces = orjson.dumps(self.fields).split(self._mark.encode())
        except orjson.JSONEncodeError:
            raise Rejected(400, "The request's JSON is nested too deeply.") from None
        whole, content = bytearray(first), memoryview(self._content)
        for offsets, following in zip(pieces[::2], pieces[1::2], strict=True):
            whole += content[slice(*_offsets(offsets.decode()))]
            whole += following
        return whole

    def _outline(self) -> bytearray:
        content, mark = self._content, self._mark.encode()
        outline, copied = bytearray(), 0

        def check_size(up_to: int) -> None:
            if len(outline) + up_to - copied > MAX_OUTLINE_BYTES:
                raise too_large(f"{MAX_OUTLINE_BYTES:,} bytes of JSON outside its long strings")

        quotes = _quotes(content)
        for opening, end in zip(quotes, quotes, strict=False):
            check_size(start := opening + 1)
            if end - start >= LONG_STRING_BYTES or _SURROGATE.search(content, start, end):
                outline += content[copied:start] + b"%b%d:%d%b" % (mark, start, end, mark)
                copied = end
        check_size(len(content))
        return outline + content[copied:]


def too_large(limit: str) -> Rejected:
    """These words tell a runtime to go on with a shorter history."""
    return Rejected(413, f"The request is too large: it has more than {limit}.")


def _quotes(content: bytes | bytearray) -> Iterator[int]:
    """The offsets of the quotes that open and close strings."""
    start = 0
    while piece := without_escaped_quotes(content[start : start + SLICE_BYTES]):
        if start:
            breathe()
        yield from (start + quote.start() for quote in _QUOTE.finditer(piece))
        start += len(piece) + piece.endswith(b"\\")  # a last backslash escapes the next slice's first byte


def _offsets(text: str) -> tuple[int, int]:
    start, _, end = text.partition(":")
    return int(start), int(end)
