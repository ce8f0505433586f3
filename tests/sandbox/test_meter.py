"""A call's tokens, read from its answer."""

import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.mock_model import Tokens, chunk
from tests.support.model_dialects import DIALECTS
from turnwire.adapters import Usage
from turnwire.adapters.process.sandbox.body import Body
from turnwire.adapters.process.sandbox.meter import Meter
from turnwire.adapters.upstream import sse

ENCODED = "data:image/png;base64," + "A" * 400_000
REQUEST = b"{}".ljust(400)
KEYS = [
    "type",
    "usage",
    "message",
    "response",
    "delta",
    "input_tokens",
    "prompt_tokens",
    "iterations",
    "prompt_tokens_details",
]
junk = st.recursive(
    st.none() | st.integers(0, 9) | st.sampled_from(["", "text", "message_start"]),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(KEYS), inner, max_size=3),
)


def answer(path, *, include_usage=True):
    """A stream in which the model writes 120 bytes, and the end of that stream."""
    dialect = DIALECTS[path]({"stream_options": {"include_usage": include_usage}})
    tokens = Tokens(input=30, output=45, cached=50)
    written = [
        *dialect.think("t" * 40),
        *dialect.text("é" * 20),
        *dialect.call("c", "f", '"' + "a" * 38 + '"'),
    ]
    opening = b"".join(DIALECTS[path]({}).start(tokens))
    list(dialect.start(tokens))
    return opening + b"".join(written), b"".join(dialect.end(tokens, False))


def metered(*pieces, request=REQUEST):
    meter, parser = Meter(Body(request)), sse.Parser()
    for piece in pieces:
        for frame in parser.feed(piece):
            meter.take(frame.data.encode())
    return meter.usage()


@settings(derandomize=True, max_examples=60)
@given(st.sampled_from(list(DIALECTS)), st.integers(1, 300))
def test_the_providers_count_is_found_however_the_stream_is_split(path, size):
    stream = b"".join(answer(path))
    pieces = [stream[at : at + size] for at in range(0, len(stream), size)]

    assert metered(*pieces) == Usage(30, 45, cache_read=50)


@pytest.mark.parametrize(
    ("path", "expected"),
    [
        ("/v1/messages", Usage(30, 30, cache_read=50, estimated=True)),
        ("/v1/responses", Usage(100, 20, estimated=True)),  # the mock sends a call's arguments in no delta
        ("/v1/chat/completions", Usage(100, 30, estimated=True)),
    ],
)
def test_what_was_not_counted_before_a_cut_is_estimated(path, expected):
    assert metered(answer(path)[0]) == expected


def test_a_caller_that_asks_for_no_count_is_estimated():
    assert metered(*answer("/v1/chat/completions", include_usage=False)) == Usage(100, 30, estimated=True)


def test_an_answer_with_neither_a_count_nor_known_words_still_costs_its_request():
    assert metered(chunk(type="response.completed").data) == Usage(100, estimated=True)


def test_an_answer_with_too_many_values_to_parse_is_estimated_by_its_size():
    assert metered(chunk(logprobs=[{}] * 400_000).data).output > 400_000


@pytest.mark.parametrize(
    ("counts", "expected"),
    [
        ({"input_tokens": 95, "output_tokens": 5, "total_tokens": 1000}, Usage(95, 905, 900)),
        (
            {"input_tokens": 95, "input_tokens_details": {"cached_tokens": 50, "cache_write_tokens": 40}},
            Usage(5, cache_read=50, cache_write=40),
        ),
        ({"input_tokens": 5, "iterations": [{"input_tokens": 5}, {"input_tokens": 7}]}, Usage(12)),
        ({"input_tokens": 5, "iterations": [{"type": "compaction", "input_tokens": 7}]}, Usage(12)),
        ({"input_tokens": 5, "iterations": [{"type": "message", "input_tokens": 5}]}, Usage(5)),
        ({"input_tokens": 5, "iterations": []}, Usage(5)),
    ],
)
def test_each_token_of_a_count_is_counted_once(counts, expected):
    assert metered(chunk(usage=counts).data) == expected


def test_an_error_in_place_of_an_answer_costs_nothing():
    assert metered(b'data: {"error": {"message": "overloaded"}}\n\n') == Usage()


@pytest.mark.parametrize(
    "image",
    [
        {"type": "image", "source": {"type": "base64", "data": ENCODED}},
        {"type": "image_url", "image_url": {"url": ENCODED}},
        {"type": "input_image", "image_url": ENCODED},
    ],
)
def test_an_image_is_estimated_as_one_unless_the_model_would_read_it_as_text(image):
    def read(**request):
        return metered(request=json.dumps(request).encode()).input

    assert 1_500 < read(messages=[{"content": [image]}]) < 1_550
    assert read(messages=[{"content": ENCODED}]) > 100_000
    assert read(tools=[image]) > 100_000
    assert read(messages=[{"content": [{"type": "tool_use", "input": image}]}]) > 100_000


def test_a_large_pdf_is_estimated_as_a_hundred_pages():
    request = {"messages": [{"content": [{"type": "file", "file": {"file_data": ENCODED * 10}}]}]}

    assert 150_000 < metered(request=json.dumps(request).encode()).input < 150_050


@settings(derandomize=True, max_examples=300)
@given(st.lists(junk, max_size=3))
def test_no_shape_of_answer_breaks_it(messages):
    frames = (b"data: %b\n\n" % json.dumps(message).encode() for message in messages)

    assert metered(*frames).tokens >= 0
