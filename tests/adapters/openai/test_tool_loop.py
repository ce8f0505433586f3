"""When the loop must not ask the model again."""

from pathlib import Path

import pytest

from tests.support.mock_model import Call
from turnwire import Refused
from turnwire.adapters import Handoff, ToolResult, Turn


def spent(pending):
    raise Refused("The budget is spent")


@pytest.mark.parametrize("tool", ["transfer_to_billing", "end_chat"])
def test_a_spent_budget_stops_the_loop_after_a_call_that_has_no_result(session, model, tool):
    adapter = session({"billing": {}}, end_chat=True).adapter
    model.reply(Call(tool, {}))

    with pytest.raises(Refused, match="budget"):
        list(adapter.run(Turn(text="hi", workspace=Path(), check_budget=spent)))

    assert len(model.requests) == 1


@pytest.mark.parametrize("tool", ["missing", "transfer_to_billing"])
def test_no_request_follows_a_cancel_between_two_replies(session, model, tool):
    model.reply(Call(tool, {}))
    turn = Turn(text="hi", workspace=Path())

    for event in session({"billing": {}}).adapter.run(turn):
        if isinstance(event, ToolResult | Handoff):
            turn.cancel.request()

    assert (turn.cancel.requested, len(model.requests)) == (True, 1)
