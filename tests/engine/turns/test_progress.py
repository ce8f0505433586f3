"""What the next worker learns from a journal, wherever that journal breaks off."""

from hypothesis import given
from hypothesis import strategies as st

from turnwire.adapters import Permission, State, Text, ToolCall, ToolResult
from turnwire.engine.history import fold
from turnwire.engine.journal.stored_events import Cleared, PermissionResolved
from turnwire.engine.turns.call_log import same
from turnwire.engine.turns.progress import LONGEST_CALL_ID, Calls, Progress


def progress(events):
    return Progress(list(events), len(events), 0)


def permission(request_id):
    return Permission(request_id, "pay", "other", [], {})


@st.composite
def journals(draw):
    """Calls in the order that a run writes them, with ids that are used again or are too long."""
    events, calls = [], Calls()
    for call_id in draw(st.lists(st.sampled_from(["a", "b", "c" * (LONGEST_CALL_ID + 1)]), max_size=5)):
        request_id, approved = calls.request_id(call_id), draw(st.booleans())
        events += [
            ToolCall(call_id, "pay", {}),
            permission(request_id),
            PermissionResolved(request_id, approved),
        ]
        events += [Cleared(call_id, request_id)] * approved + [ToolResult(call_id, "pay", "", not approved)]
    return events[: draw(st.integers(0, len(events)))]


@given(journals())
def test_a_call_is_either_cut_off_or_left_to_be_made_and_only_an_unused_yes_is_kept(events):
    last = events[-1] if events else None

    cut_off = list(progress(events).calls.cut_off(lambda call: True))
    resumption = progress([*events, *cut_off]).resumption()

    assert len(cut_off) == isinstance(last, Cleared)
    assert len(resumption.unbegun) == isinstance(last, ToolCall | Permission | PermissionResolved)
    is_granted = isinstance(last, PermissionResolved) and last.approved
    assert resumption.approved == resumption.unbegun * is_granted


@given(journals())
def test_an_ending_leaves_nothing_open(events):
    ended = progress([*events, *progress(events).calls.last_words()])

    assert (ended.calls.open, ended.calls.unresolved) == ({}, {})
    assert fold(ended.events) == ended.resumption().parts


def test_a_call_that_need_not_ask_may_have_run_unless_it_was_asking():
    events = [ToolCall("a", "read", {}), ToolCall("b", "pay", {}), permission("b")]

    assert [result.call_id for result in progress(events).calls.cut_off(lambda call: False)] == ["a"]


def test_the_last_state_says_how_much_the_runtime_knows():
    call = [ToolCall("a", "read", {}), ToolResult("a", "read", "")]
    so_far = progress([State({"n": 1}), Text("Hm"), *call, State({"n": 2}), Text("So")])

    assert (so_far.state, so_far.resumption().known) == ({"n": 2}, 3)
    assert progress(call).resumption().known is None


def test_arguments_are_the_same_in_any_order_but_not_with_another_type():
    assert same({"a": 1, "b": (2,)}, {"b": [2], "a": 1})
    assert not same({"force": 1}, {"force": True})
