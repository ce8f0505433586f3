"""The tool loop goes on from wherever its journal breaks off."""

from pathlib import Path

import pytest

from tests.support.mock_model import Call
from turnwire.adapters import AgentError, EndSession, Handoff, Text, ToolCall, ToolResult, Turn
from turnwire.adapters.resumption import GO_ON
from turnwire.engine.turns.progress import Progress


def run(adapter, events=None):
    """The events of a turn that may pause, after the `events` that it had before a pause."""
    turn = Turn(text="Refund me", workspace=Path(), continues=True, approve=lambda permission: True)
    if events is not None:
        progress = Progress(events, len(events), 0)
        turn.state, turn.resumption = progress.state or {}, progress.resumption()
    return adapter.run(turn)


def until(events, kind, number=1):
    kept = []
    for event in events:
        kept.append(event)
        if sum(isinstance(each, kind) for each in kept) == number:
            events.close()
            return kept
    raise AssertionError(kept)


def kinds(events, *wanted):
    return [type(event) for event in events if isinstance(event, wanted)]


def test_the_rest_of_a_reply_runs_with_the_tools_of_the_agent_that_made_it(session, model):
    paid = []

    def pay(amount: int) -> str:
        paid.append(amount)
        return "paid"

    adapter = session({"billing": {"system_prompt": "Billing"}}, tools=[pay]).adapter
    model.reply(Call("transfer_to_billing", {}), *(Call("pay", {"amount": n}) for n in (1, 2, 3)))
    before = until(run(adapter), ToolCall, 2)

    after = list(run(adapter, before))

    assert paid == [1, 2, 3]
    assert kinds(after, Handoff, ToolResult, Text) == [ToolResult, ToolResult, Text]
    assert (len(model.requests), model.requests[-1].said("system")) == (2, ["Billing"])
    told = sorted(model.requests[-1].said("tool"))
    assert told == ["The agent billing now has the conversation.", "paid", "paid", "paid"]


def test_only_a_reply_that_was_cut_short_gets_a_note(agent, model):
    model.reply("Hel", "lo")
    whole = list(run(agent()))

    assert kinds(run(agent(), whole), Text) == []
    assert len(model.requests) == 1

    list(run(agent(), whole[:1]))
    assert model.requests[-1].said() == ["Refund me", "Hel", GO_ON]


def test_a_chat_that_was_ended_before_the_pause_stays_ended(agent, model):
    model.reply(Call("end_chat", {}))
    model.reply("Good", "bye")
    whole = list(run(agent(end_chat=True)))

    for events in whole, whole[: whole.index(Text("bye"))]:
        assert kinds(run(agent(end_chat=True), events), EndSession) == [EndSession]


def test_max_steps_counts_the_replies_before_the_pause(agent, model):
    model.always(lambda request: [Call("missing", {})])
    before = until(run(agent(max_steps=3)), ToolResult, 2)

    with pytest.raises(AgentError, match="max_steps"):
        list(run(agent(max_steps=3), before))
    assert len(model.requests) == 3
