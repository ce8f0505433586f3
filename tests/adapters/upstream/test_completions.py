from itertools import accumulate, pairwise, product

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from tests.support import mock_model
from turnwire.adapters import Declined, LengthLimit, Reasoning, Text, Usage
from turnwire.adapters.upstream.completions import Completion
from turnwire.adapters.upstream.providers.wording import explain
from turnwire.adapters.upstream.response import UpstreamError

DONE = b"data: [DONE]\n\n"


def chunk(**fields):
    return mock_model.chunk(**fields).data


def delta(finish_reason=None, **fields):
    return mock_model.delta(finish_reason, **fields).data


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
    st.lists(st.integers(0, 600), max_size=3),
    st.sets(st.integers(0, 11)) | st.just(range(12)),
)
@example(['"a"', r'"\ud83d"', '"b"', '"b"', '"b"'], [57], ())
@example(['"a"', r'"\ud83d"', '"b"', '"b"', '"b"'], [], range(12))
def test_chunks_that_repeat_their_envelope_mean_the_same_as_ones_that_do_not(contents, cuts, read_ends):
    """A read ends at each of the `cuts`, and after each frame whose number is in `read_ends`."""

    def outcome(ids):
        template = 'data: {"id":%d,"choices":[{"delta":{"content":%s}}]}\n\n'
        frames = [(template % pair).encode() for pair in zip(ids, contents, strict=False)]
        ends = [end for number, end in enumerate(accumulate(map(len, frames))) if number in read_ends]
        body = b"".join(frames) + DONE
        reads = [body[start:stop] for start, stop in pairwise([0, *sorted(cuts + ends), None])]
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


@pytest.mark.parametrize(
    ("completion", "reasoning", "total", "counted"),
    [
        pytest.param(5, 900, 1000, (905, 900), id="xAI"),
        pytest.param(5, None, 1000, (905, 900), id="Gemini"),
        pytest.param(905, 900, 1000, (905, 900), id="OpenAI"),
        pytest.param(5, 900, None, (905, 900), id="no total"),
        pytest.param(905, None, 0, (905, 0), id="a total that is too small"),
    ],
)
def test_thinking_is_counted_once_wherever_the_server_puts_it(completion, reasoning, total, counted):
    usage = {"prompt_tokens": 95, "completion_tokens": completion, "total_tokens": total}
    usage["completion_tokens_details"] = {"reasoning_tokens": reasoning}
    assert events(chunk(choices=[], usage=usage), DONE) == [Usage(95, *counted)]


@pytest.mark.parametrize(
    "refusal", [{"refusal": "No."}, {"content": [{"type": "refusal", "refusal": "No."}]}]
)
def test_a_refusal_is_shown_and_marked(refusal):
    assert events(delta(**refusal), delta("stop"), DONE) == [Text("No."), Declined()]
    assert events(chunk(choices=[{"message": refusal}]), DONE) == [Text("No."), Declined()]


def test_a_server_may_mean_cache_writes_by_the_rest_of_its_total():
    frame = chunk(usage={"prompt_tokens": 95, "completion_tokens": 5, "total_tokens": 1000})
    completion = Completion(1000, unlisted_tokens="cache_write")
    assert list(completion.events([frame, DONE])) == [Usage(95, 5, cache_write=900)]


def test_an_empty_refusal_beside_an_answer_is_none():
    assert events(delta(content="a", refusal=None), delta(content="b", refusal=""), DONE) == [
        Text("a"),
        Text("b"),
    ]


@pytest.mark.parametrize(
    "ending",
    [
        *({"finish_reason": reason} for reason in ("length", "MAX_TOKENS", "max_output_tokens")),
        {"finish_reason": "tool_calls", "native_finish_reason": "max_output_tokens"},
        {"finish_reason": "stop", "native_finish_reason": "MAX_TOKENS"},
    ],
)
def test_each_way_of_ending_at_the_length_limit_is_marked(ending):
    assert events(delta(content="a"), chunk(choices=[ending]), delta("stop"), DONE) == [
        Text("a"),
        LengthLimit(),
    ]


def test_a_finish_reason_ends_a_reply_that_has_no_done_mark():
    assert events(delta(content="a"), delta("length")) == [Text("a"), LengthLimit()]


@pytest.mark.parametrize("reason", ["stop", "STOP", "eos", "eos_token", "stop_sequence", "end_turn"])
def test_each_known_good_ending_is_a_success(reason):
    assert events(delta("null", content="a"), delta(reason)) == [Text("a")]


def test_a_whole_message_is_the_reply_unless_it_repeats_the_deltas():
    whole = chunk(choices=[{"message": {"content": "hi"}, "finish_reason": "stop"}])
    assert events(whole, DONE) == events(delta(content="hi"), whole, DONE) == [Text("hi")]


@pytest.mark.parametrize("code", [500, 1211])
def test_a_stop_after_an_error_in_a_form_of_the_servers_own_is_no_success(code):
    with pytest.raises(UpstreamError, match="boom"):
        events(chunk(code=code, message="boom"), delta("stop"), DONE)


def test_unknown_messages_are_skipped():
    frames = b": hi\n\n", b"event: ping\ndata: pong\n\n", b"data:\n\n", chunk(news=1), delta(audio={})
    assert events(*frames, delta(content="a"), DONE) == [Text("a")]


@pytest.mark.parametrize(
    ("ending", "message"),
    [
        (b"", "before the answer was complete"),
        (chunk(error={"message": "no credit"}) + DONE, "failed: no credit"),
        (b"event: error\ndata: overloaded\n\n" + DONE, "failed: overloaded"),
        (b'error: {"message": "no slot"}\n\n' + DONE, "failed: no slot"),
        (chunk(object="error", message="no memory") + DONE, "failed: no memory"),
        (chunk(choices=[{"delta": {}, "error": {"message": "gone"}}]) + DONE, "failed: gone"),
        (chunk(code=500, message="boom") + delta("stop") + DONE, "failed: boom"),
        (chunk(detail="crashed") + DONE, "failed: crashed"),
        (chunk(base_resp={"status_code": 1008, "status_msg": "no balance"}) + DONE, "no balance"),
        (delta("content_filter") + DONE, "content_filter"),
        (delta("insufficient_system_resource") + DONE, "insufficient_system_resource"),
        (delta("network_error") + delta("stop") + DONE, "network_error"),
        (delta("never_heard_of") + DONE, "never_heard_of"),
        (delta(extra_content={"signature": "x" * 600}) * 2 + DONE, "max_line_bytes"),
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


def fragment(index, call_id, name, arguments):
    return {"index": index, "id": call_id, "function": {"name": name, "arguments": arguments}}


ONE, TWO = '{"a":{"b":1}}', '{"a":2}'
#: Each gives the index and the id of a call's fragment.
LABELLINGS = {
    "standard": lambda call, piece: (call, None if piece else f"id{call}"),
    "a new id for each fragment": lambda call, piece: (call, f"id{call}{piece}"),
    "a new id for each fragment and one index": lambda call, piece: (0, f"id{call}{piece}"),
    "a new index for each fragment": lambda call, piece: (call * 9 + piece, None),
    "one index": lambda call, piece: (0, f"id{call}"),
    "one id": lambda call, piece: (call, "id"),
    "one index and one id": lambda call, piece: (0, "id"),
    "no index": lambda call, piece: (None, None if piece else f"id{call}"),
    "no id": lambda call, piece: (call, None),
    "neither": lambda call, piece: (None, None),
}


@pytest.mark.parametrize("names", ["ff", "fg"])
@pytest.mark.parametrize("labelling", LABELLINGS)
def test_two_calls_stay_two_however_their_fragments_are_labelled(labelling, names):
    label = LABELLINGS[labelling]
    splits = [lambda text: [text], lambda text: ["", text[:-1], text[-1]]]
    for split, repeats_name in product(splits, [False] if "new index" in labelling else [False, True]):
        fragments = [
            fragment(*label(call, piece), name if repeats_name or not piece else None, text)
            for call, (name, arguments) in enumerate(zip(names, [ONE, TWO], strict=True))
            for piece, text in enumerate(split(arguments))
        ]
        assert [call[1:] for call in calls(*fragments)] == [(names[0], ONE), (names[1], TWO)]


def test_interleaved_calls_that_share_an_index_are_put_together_by_id():
    opened = fragment(0, "a", "f", "{"), fragment(0, "b", "g", "{")
    closed = fragment(0, "a", None, "}"), fragment(0, "b", None, "}")
    assert calls(*opened, *closed) == [("a", "f", "{}"), ("b", "g", "{}")]


@pytest.mark.parametrize("last", [(0, "a", "f", ""), (0, "a", "f", ONE), (1, None, None, "")])
def test_a_last_fragment_that_says_nothing_new_is_no_second_call(last):
    assert calls(fragment(0, "a", "f", ONE), fragment(*last)) == [("a", "f", ONE)]


def test_two_calls_without_arguments_stay_two():
    assert calls(fragment(0, "a", "f", ""), fragment(0, "b", "f", "")) == [("a", "f", ""), ("b", "f", "")]


SAME_INDEX = {
    "a placeholder under the same id": ([("a", "f", "{}"), ("a", "f", ONE)], [ONE]),
    "a placeholder and no name": ([("a", "f", "{}"), (None, None, ONE)], [ONE]),
    "no arguments and then another id": ([("a", "f", "{}"), ("b", "f", ONE)], ["{}", ONE]),
    "a repeat with other spacing": ([("a", "f", TWO), ("a", "f", '{"a": 2}')], [TWO]),
    "an empty call first": ([("a", "f", ""), ("b", "f", ONE)], ["", ONE]),
    "an empty call before pieces": ([("a", "f", ""), ("b", "f", "{"), (None, None, "}")], ["", "{}"]),
    "an empty call last": ([("a", "f", ONE), ("b", "f", "")], [ONE, ""]),
    "a newline between calls": ([("a", "f", ONE), (None, None, "\n"), ("b", "f", TWO)], [ONE + "\n", TWO]),
    "an invalid call first": ([("a", "f", '{"a":x}'), ("b", "f", TWO)], ['{"a":x}', TWO]),
    "new ids around whole arguments": ([("a", "f", ""), ("b", "f", ONE), ("c", "f", "")], [ONE]),
    "new ids and an empty end": ([("a", "f", "{"), ("b", "f", "}"), ("c", "f", "")], ["{}"]),
}


@pytest.mark.parametrize(("fragments", "arguments"), SAME_INDEX.values(), ids=SAME_INDEX)
def test_fragments_of_one_index_and_one_tool_make_the_calls_that_the_model_meant(fragments, arguments):
    assert [call[2] for call in calls(*(fragment(0, *each) for each in fragments))] == arguments


def test_a_server_that_numbers_its_calls_begins_none_with_only_a_new_id():
    first = fragment(0, "a", "f", ""), fragment(0, "b", "f", ONE)
    assert [call[2] for call in calls(*first, fragment(1, "c", "f", TWO))] == [ONE, TWO]


@pytest.mark.parametrize(
    "body",
    [
        b'{"error":{"message":"why"}}',
        b'[{"error":"why"}]',
        b'{"error":"why"}',
        b'{"detail":"why"}',
        b" why\n",
    ],
)
def test_the_message_is_found_in_each_shape_of_error(body):
    assert explain(body) == "why"
