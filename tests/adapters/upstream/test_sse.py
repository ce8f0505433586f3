import re
from itertools import pairwise

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from turnwire.adapters.upstream.sse import Frame, FrameTooLarge, Parser

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=300)

PIECES = ["data", "event", "id", "retry", ":", ": ", " ", "x", "é", "😀", "\u2028", "\x0b", "\0", "\ufeff"]
PIECES += ["data: ", "data: y\n", "\n", "\r", "\r\n", "\n\n"]
streams = st.lists(st.sampled_from([*map(str.encode, PIECES), b"\xff", b"\xc3"]), max_size=40).map(b"".join)


def parse(*pieces, **limit):
    parser = Parser(**limit)
    return [frame for piece in pieces for frame in parser.feed(piece)]


def by_the_standard(stream):
    """The standard's steps on a whole, decoded stream."""
    frames, data, event, last_id = [], [], "", ""
    for line in re.split("\r\n|\r|\n", stream.decode("utf-8-sig", "replace"))[:-1]:
        name, value = re.fullmatch("([^:]*):? ?(.*)", line, re.DOTALL).groups()
        if not line:
            frames += [Frame("\n".join(data), event or "message", last_id)] if data else []
            data, event = [], ""
        elif name == "data":
            data.append(value)
        elif name == "event":
            event = value
        elif name == "id" and "\0" not in value:
            last_id = value
    return frames


@pytest.mark.parametrize(
    ("stream", "frames"),
    [
        (b"data: a\n\ndata:b\r\rdata:  c\r\n\r\n", [Frame("a"), Frame("b"), Frame(" c")]),
        (b"data: a\ndata\ndata: b\n\n", [Frame("a\n\nb")]),
        (b"data\n\n", [Frame("")]),
        (b"id: 7\nevent: x\ndata: a\n\ndata: b\n\n", [Frame("a", "x", "7"), Frame("b", "message", "7")]),
        (b"id: 7\n\nid: a\0\ndata: a\n\nid\ndata: b\n\n", [Frame("a", id="7"), Frame("b")]),
        (b": comment\nevent: x\n\nretry: 5\nDATA: no\ndata: a\n\n", [Frame("a")]),
        (b"\xef\xbb\xbfdata: a\n\n\xef\xbb\xbfdata: b\n\n", [Frame("a")]),
        ("data: a\u2028b\x0c\x85c\n\n".encode(), [Frame("a\u2028b\x0c\x85c")]),
        (b"data: \xff\n\n", [Frame("\ufffd")]),
        (b"data: cut short\n", []),
    ],
)
def test_frames_follow_the_standard_whole_and_byte_by_byte(stream, frames):
    assert parse(stream) == frames
    assert parse(*(bytes([byte]) for byte in stream)) == frames


@seeded
@given(streams, st.lists(st.integers(0, 200), max_size=20))
def test_any_stream_split_anywhere_parses_as_the_standard_says(stream, cuts):
    pieces = [stream[start:end] for start, end in pairwise([0, *sorted(cuts), None])]
    assert parse(stream) == parse(*pieces) == by_the_standard(stream)


@seeded
@given(st.lists(st.just(b"data: a\n\n") | streams | streams.map(b"data: %b\n\n".__mod__), max_size=6))
def test_a_read_that_looks_like_one_whole_frame_parses_as_the_standard_says(reads):
    assert parse(*reads) == by_the_standard(b"".join(reads))


def test_a_lone_frame_is_held_to_the_limit_too():
    with pytest.raises(FrameTooLarge):
        parse(b"data: a\n\n", b"data: 12345\n\n", max_bytes=10)


def test_a_line_may_be_as_long_as_the_limit():
    assert parse(b"data: 1234", b"\n\n", max_bytes=10) == [Frame("1234")]


@pytest.mark.parametrize("excess", [b"data: 12345\n\n", b"data: 12345", b"data: 123\n" * 3])
def test_passing_the_limit_fails_after_the_earlier_frames(excess):
    frames = Parser(max_bytes=10).feed(b"data: a\n\n" + excess)
    assert next(frames) == Frame("a")
    with pytest.raises(FrameTooLarge, match="10 bytes"):
        next(frames)
