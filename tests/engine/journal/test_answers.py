import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from turnwire.adapters import Text
from turnwire.engine.journal.answers import AppendOnly
from turnwire.engine.journal.stored_events import TextReset


def shown(*events):
    kept = map(AppendOnly(), (Text(event) if isinstance(event, str) else event for event in events))
    return "".join(event.text for event in kept if event)


@pytest.mark.parametrize(
    ("events", "text"),
    [
        (["ab", TextReset(""), "a", "bc", "d"], "abcd"),
        (["ab", TextReset("a"), "x", "y"], "ab\n\nxy"),
        (["abc", TextReset(""), "a", "bx"], "abc\n\nabx"),
        (["abc", TextReset(""), "a", TextReset(""), "abcd"], "abcd"),
    ],
)
def test_a_retry_goes_on_from_what_is_shown_or_starts_a_paragraph(events, text):
    assert shown(*events) == text


@settings(derandomize=True, database=None, deadline=None)
@given(st.text("ab ", min_size=1), st.lists(st.integers(-6, 6)))
def test_retries_that_say_the_same_show_it_once(answer, moves):
    events, at = [], 0
    for move in moves:
        to = max(0, min(len(answer), at + move))
        events.append(TextReset(answer[:to]) if to < at else answer[at:to])
        at = to
    assert shown(*events, answer[at:]) == answer
