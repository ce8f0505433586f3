import json
from itertools import pairwise

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from turnwire.adapters import LengthLimit, Reasoning, Text, Usage
from turnwire.adapters.upstream.completions import Completion, explain
from turnwire.adapters.upstream.response import UpstreamError

DONE = b"data: [DONE]\n\n"


def chunk(**fields):
    return b"data: %s\n\n" % json.dumps(fields).encode()


def delta(finish_reason=None, **fields):
    return chunk(choices=[{"delta": fields, "finish_reason": finish_reason}])


def events(*frames):
    return list(Completion(1000).events([b"".join(frames)]))


def calls(*fragments):
    completion = Completion(1000)
    list(completion.events([*(delta(tool_calls=[fragment]) for fragment in fragments), DONE]))
    return [(call.id, call.name, call.arguments) for call in completion.calls]


def test_deltas_that_arrive_together_stay_apart():
    frames = delta(role="assistant", content=""), delta(content="a"), delta(content="b")
    assert events(*frames, DONE) == [Text("a"), Text("b")]


#: What may stand after `"content":` in a chunk that is otherwise like the one before it.
CONTENTS = [
    '"a"',
    '"b"',
    '""',
    r'"\"\n"',
    '"é"',
    r'"\u00e9"',
    r'"\ud83d"',
    r'"\ude00"',
    "null",
    "7",
    '"a',
    "",
]
CONTENTS += ['"a","reasoning":"hm"', '"a","tool_calls":[{"function":{"arguments":"x"}}]', '"","refusal":"a"']


@settings(derandomize=True, database=None, deadline=None, max_examples=500)
@given(
    st.lists(st.sampled_from(CONTENTS[:2]) | st.sampled_from(CONTENTS), max_size=12),
    st.lists(st.integers(0, 600), max_size=3).map(sorted),
)
@example(['"a"', r'"\ud83d"', '"b"', '"b"', '"b"'], [57])
def test_chunks_that_repeat_their_envelope_mean_the_same_as_ones_that_do_not(contents, cuts):
    def outcome(ids):
        template = 'data: {"id":%d,"choices":[{"delta":{"content":%s}}]}\n\n'
        body = "".join(template % pair for pair in zip(ids, contents, strict=False)).encode() + DONE
        reads = [body[start:stop] for start, stop in pairwise([0, *cuts, None])]
        completion, seen = Completion(1000), []
        try:
            for event in completion.events(reads):
                seen.append(event)
        except UpstreamError:
            seen.append("malformed")
        return seen, completion.calls

    assert outcome([1] * 12) == outcome(range(12))


def test_reasoning_is_read_under_both_of_its_names():
    frames = delta(reasoning="a"), delta(reasoning_content="b", content="c")
    assert events(*frames, DONE) == [Reasoning("a"), Reasoning("b"), Text("c")]


def test_only_the_last_usage_counts_and_cached_tokens_are_set_apart():
    total = {"prompt_tokens": 10, "completion_tokens": 5, "prompt_tokens_details": {"cached_tokens": 4}}
    frames = chunk(usage={"completion_tokens": 1}), chunk(choices=[], usage=total, model="m")
    assert events(*frames, DONE) == [Usage(input=6, output=5, cache_read=4, model="m")]


def test_a_finish_reason_ends_a_reply_that_has_no_done_mark():
    assert events(delta(content="a"), delta("length")) == [Text("a"), LengthLimit()]


def test_unknown_messages_are_skipped():
    frames = b": hi\n\n", b"event: ping\ndata: pong\n\n", b"data:\n\n", chunk(news=1), delta(audio={})
    assert events(*frames, delta(content="a"), DONE) == [Text("a")]


@pytest.mark.parametrize(
    ("ending", "message"),
    [
        (b"", "before the answer was complete"),
        (chunk(error={"message": "no credit"}) + DONE, "failed: no credit"),
        (b"event: error\ndata: overloaded\n\n" + DONE, "failed: overloaded"),
        (delta("content_filter") + DONE, "content_filter"),
        (b"data: {junk\n\n" + DONE, "malformed"),
        (b"data: [1]\n\n" + DONE, "malformed"),
        (delta(content=5) + DONE, "malformed"),
        (chunk(choices={"a": 1}) + DONE, "malformed"),
        (chunk(usage={"prompt_tokens": "many"}) + DONE, "malformed"),
        (delta(content="x" * 1000) + DONE, "max_line_bytes"),
        (delta(tool_calls=[{"function": {"arguments": "x" * 600}}]) * 2 + DONE, "max_line_bytes"),
    ],
)
def test_a_bad_ending_fails_after_the_text_before_it(ending, message):
    stream = Completion(1000).events([delta(content="a") + ending])
    assert next(stream) == Text("a")
    with pytest.raises(UpstreamError, match=message):
        next(stream)


@settings(derandomize=True, database=None, deadline=None)
@given(st.lists(st.text(st.sampled_from(["a", "\ud83d", "\ude00"]), max_size=3)))
def test_emoji_cut_between_deltas_are_joined_and_lone_halves_replaced(pieces):
    expected = "".join(pieces).replace("\ud83d\ude00", "😀").translate({0xD83D: 0xFFFD, 0xDE00: 0xFFFD})
    assert "".join(e.text for e in events(*(delta(content=p) for p in pieces), DONE)) == expected


def test_interleaved_calls_are_put_together_by_index():
    assert calls(
        {"index": 0, "id": "a", "function": {"name": "f", "arguments": "{"}},
        {"index": 1, "id": "b", "function": {"name": "g"}},
        {"index": 0, "function": {"arguments": "}"}},
    ) == [("a", "f", "{}"), ("b", "g", "")]


def test_calls_without_an_index_are_told_apart_by_id():
    assert calls(
        {"id": "a", "function": {"name": "f", "arguments": {"x": 1}}},
        {"id": "b", "function": {"name": "f", "arguments": "{}"}},
    ) == [("a", "f", '{"x": 1}'), ("b", "f", "{}")]


@pytest.mark.parametrize(
    "body", [b'{"error":{"message":"why"}}', b'{"error":"why"}', b'{"detail":"why"}', b" why\n"]
)
def test_the_message_is_found_in_each_shape_of_error(body):
    assert explain(body) == "why"
