from collections import Counter
from itertools import pairwise

from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.event_strategies import answers, events, texts
from turnwire.adapters import Message, Reasoning, Text, ToolCall, ToolResult
from turnwire.engine.history import fold
from turnwire.engine.journal.stored_events import CLASSES, Event, TextReset, Withheld, decode, encode, mended

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=100)


def stored(events):
    return decode(b"[%b]" % b",".join(map(encode, events)))


def test_every_kind_of_event_has_a_stored_name():
    assert set(Event.__args__) == {Text, Withheld, *CLASSES.values()}


@seeded
@given(st.lists(events, max_size=5))
def test_events_come_back_as_they_were_stored(events):
    assert repr(stored(events)) == repr(events)  # which, unlike ==, includes their times


@seeded
@given(texts, st.characters(categories=["Cs"]))
def test_an_event_that_json_cannot_hold_is_mended_into_one_that_it_can(text, half):
    unstorable = [Text(text + half), ToolCall("c", "tool", {half: {text}, "large": 2**70})]

    delta, call = stored(map(mended, unstorable))

    assert delta == Text(text + "\ufffd")
    assert call.arguments == {"\ufffd": str({text}), "large": float(2**70)}


@seeded
@given(answers())
def test_the_folded_text_is_what_a_viewer_ends_up_showing(events):
    shown = ""
    for event in events:
        if isinstance(event, Text):
            shown += event.text
        elif isinstance(event, TextReset):
            shown = event.text

    assert "".join(part.text for part in fold(events) if isinstance(part, Text)) == shown


@seeded
@given(answers())
def test_folding_joins_deltas_keeps_all_else_in_order_and_answers_every_call(events):
    def thoughts(parts):
        return "".join(part.text for part in parts if isinstance(part, Reasoning))

    def of(kind, parts):
        return [part for part in parts if isinstance(part, kind)]

    parts = fold(events)

    assert not any(type(a) is type(b) and isinstance(a, Text | Reasoning) for a, b in pairwise(parts))
    assert thoughts(parts) == thoughts(events)
    assert of(ToolCall, parts) == of(ToolCall, events)
    calls, results = (Counter(part.call_id for part in of(kind, parts)) for kind in (ToolCall, ToolResult))
    assert calls <= results
    assert fold(parts) == parts


@seeded
@given(answers())
def test_a_messages_text_is_its_deltas_joined(events):
    """A retraction is measured against it."""
    deltas = [event for event in events if not isinstance(event, TextReset)]

    assert Message("assistant", fold(deltas)).text == "".join(e.text for e in deltas if isinstance(e, Text))
