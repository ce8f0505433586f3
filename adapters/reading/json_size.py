"""Measures JSON before it is parsed, because a value of two bytes can become an object of two hundred."""


def more_values_than(limit: int, data: bytes | bytearray) -> bool:
    def values(text: bytes | bytearray) -> int:
        return sum(map(text.count, b",[{"))

    if values(data) <= limit:
        return False
    pieces = without_escaped_quotes(data).split(b'"', 4 * limit + 1)
    return len(pieces) > 4 * limit + 1 or values(b"".join(pieces[::2])) > limit


def without_escaped_quotes(data: bytes | bytearray) -> bytes:
    """A copy of the same length, whose pieces between quotes are in turn outside and inside a string."""
    return bytes(data).replace(b"\\\\", b"__").replace(b'\\"', b"__")
