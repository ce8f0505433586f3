"""Hypothesis strategies for a journal's events."""

from hypothesis import strategies as st

from turnwire.adapters import (
    File,
    Handoff,
    Permission,
    Question,
    Reasoning,
    State,
    Text,
    ToolCall,
    ToolResult,
    Usage,
)
from turnwire.engine.journal.stored_events import (
    Cleared,
    Ended,
    Paused,
    PermissionResolved,
    QuestionResolved,
    Resumed,
    SessionCreated,
    TextReset,
)

texts = st.text(st.characters(codec="utf-8"), min_size=1, max_size=8)
numbers = st.integers(0, 2**53)
scalars = st.none() | st.booleans() | numbers | st.floats(allow_nan=False, allow_infinity=False) | texts
objects = st.dictionaries(texts, scalars | st.lists(scalars, max_size=2), max_size=2)
call_ids = st.sampled_from("abc")

parts = st.one_of(
    st.builds(Text, texts),
    st.builds(Reasoning, texts),
    st.builds(ToolCall, call_ids, texts, objects, texts, numbers),
    st.builds(ToolResult, call_ids, texts, texts, st.booleans(), numbers),
)
events = st.one_of(
    parts,
    *(st.builds(kind, texts) for kind in (File, Handoff, TextReset, QuestionResolved)),
    st.builds(Permission, call_ids, texts, st.just("edit"), st.lists(texts, max_size=2), objects),
    st.builds(PermissionResolved, call_ids, st.booleans()),
    st.builds(Question, call_ids, texts, st.lists(objects, max_size=2)),
    st.builds(SessionCreated),
    st.builds(State, objects),
    st.builds(Cleared, call_ids, call_ids),
    *(st.builds(kind, st.just("crash")) for kind in (Paused, Resumed)),
    st.builds(
        Ended, st.just("failed"), st.none() | texts, st.builds(Usage, numbers, model=texts), st.booleans()
    ),
)


@st.composite
def answers(draw):
    """Parts, with a `TextReset` here and there that withdraws the end of the text so far."""
    answer, text = [], ""
    for step in draw(st.lists(parts | st.builds(Text, texts) | st.integers(1, 12), max_size=12)):
        if isinstance(step, int):
            step = TextReset(text := text[:-step])
        elif isinstance(step, Text):
            text += step.text
        answer.append(step)
    return answer
