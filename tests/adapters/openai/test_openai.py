from pathlib import Path

import pytest

from tests.support.mock_model import Call, OutOfRoom, Think, Tokens, delta
from turnwire.adapters import (
    AgentError,
    Declined,
    EndSession,
    Handoff,
    LengthLimit,
    Message,
    Reasoning,
    State,
    Text,
    ToolCall,
    ToolResult,
    Turn,
    Usage,
    read_only,
)
from turnwire.adapters.events import Memo


def run(adapter, history=(), **fields):
    turn = Turn(text="hi", workspace=Path(), history=lambda n: list(history)[-n:], **fields)
    return [event for event in adapter.run(turn) if not isinstance(event, Usage | Memo)]


@read_only
def balance() -> int:
    return 42


def test_a_turn_sends_the_system_prompt_key_and_parameters_and_streams_the_reply(agent, model, monkeypatch):
    monkeypatch.setenv("SHOP_KEY", "secret\n")
    model.reply(Think("hm"), "a", "b", Tokens(input=3, output=4, cached=2))
    adapter = agent(system_prompt="Be brief.", api_key_env="SHOP_KEY", parameters={"temperature": 0})
    events = list(adapter.run(Turn(text="hi", workspace=Path())))
    assert events == [Reasoning("hm"), Text("a"), Text("b"), Usage(3, 4, cache_read=2, model="m")]
    [request] = model.requests
    assert request.said("system", "user") == ["Be brief.", "hi"]
    assert (request.headers["authorization"], request.body["temperature"]) == ("Bearer secret", 0)
    assert "tools" not in request.body


def test_the_window_is_the_last_forty_items(agent, model):
    run(agent(), [Message("assistant" if n % 2 else "user", [Text(str(n))]) for n in range(60)])
    assert model.requests[0].said() == [*map(str, range(20, 60)), "hi"]


def test_the_tool_loop_is_bounded(agent, model):
    model.always(Call("balance", {}, id="same"))
    events = []
    with pytest.raises(AgentError, match="max_steps"):
        events.extend(agent(tools=[balance], max_steps=3).run(Turn(text="hi", workspace=Path())))
    assert len(model.requests) == len({e.call_id for e in events if isinstance(e, ToolResult)}) == 3


def test_text_after_a_tool_starts_a_paragraph(agent, model):
    model.reply("Let me look.", Call("balance", {}))
    model.reply("It is", " 42.")
    texts = [event.text for event in run(agent(tools=[balance])) if isinstance(event, Text)]
    assert texts == ["Let me look.", "\n\nIt is", " 42."]


def test_a_models_refusal_is_shown_and_is_no_plain_answer(agent, model):
    model.reply(delta(refusal="I cannot"), delta(refusal=" help."))
    assert run(agent()) == [Text("I cannot"), Text(" help."), Declined()]


@pytest.mark.parametrize("name", ["max_tokens", "max_completion_tokens"])
def test_a_reply_that_used_all_its_tokens_was_cut_off_whatever_the_server_calls_it(agent, model, name):
    model.reply(Call("balance", ""), Tokens(output=9))
    model.reply(Call("balance", ""), Tokens(output=10))
    events = run(agent(tools=[balance], parameters={name: 10}))
    assert [type(event) for event in events] == [ToolCall, ToolResult, LengthLimit]


def test_a_call_cut_off_by_the_token_limit_does_not_run(agent, model):
    model.reply(Call("balance", ""), OutOfRoom())
    assert run(agent(tools=[balance])) == [LengthLimit()]


@pytest.mark.parametrize(
    "replies", [[("Bye", Call("end_chat", {}))], [(Call("end_chat", {}),), ("Bye",)]], ids=["with", "after"]
)
def test_end_chat_ends_the_session_with_one_goodbye(agent, model, replies):
    for reply in replies:
        model.reply(*reply)
    assert sorted(run(agent(end_chat=True)), key=repr) == [EndSession(), Text("Bye")]


def test_a_handoff_lasts_into_later_turns_and_can_be_handed_back(agent, model):
    front = agent(system_prompt="Front.", handoffs=["the-bank"])
    bank = agent(system_prompt="Bank.", model="big", tools=[balance], handoffs=["front"])
    for adapter in (front, bank):
        adapter.link({"front": front, "the-bank": bank})

    model.reply(Call("transfer_to_the_bank", {}), Call("transfer_to_the_bank", {}))
    assert run(front) == [State({"agent": "the-bank"}), Handoff("the-bank"), Text("OK")]
    model.reply(Call("transfer_to_front", {}))
    events = run(front, state={"agent": "the-bank"})
    assert events[-3:] == [State({"agent": "front"}), Handoff("front"), Text("OK")]

    at_front = (["Front."], "m", ["transfer_to_the_bank"])
    at_bank = (["Bank."], "big", ["balance", "transfer_to_front"])
    seen = [(r.said("system"), r.body["model"], r.tools) for r in model.requests]
    assert seen == [at_front, at_bank, at_bank, at_front]


def test_a_session_left_with_an_agent_that_is_no_longer_a_target_comes_back(agent, model):
    front = agent(system_prompt="Front.")
    front.link({"front": front, "bank": agent(system_prompt="Bank.")})
    run(front, state={"agent": "bank"})
    assert model.requests[0].said("system") == ["Front."]


def test_a_handoff_needs_an_openai_agent_that_allows_the_same_modes(agent):
    with pytest.raises(ValueError, match="'bank' is not an enabled agent"):
        agent(handoffs=["bank"]).link({})
    with pytest.raises(ValueError, match="stricter max_execution_mode"):
        agent(handoffs=["bank"]).link({"bank": agent(max_execution_mode="plan")})
