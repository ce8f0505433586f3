import time
from email.utils import formatdate
from pathlib import Path

import pytest

from tests.support.mock_model import Call, Cut, Fail, MockModel, OutOfRoom, Think, Tokens
from tests.support.wire_server import unused_url
from turnwire.adapters import (
    AgentError,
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
from turnwire.adapters.openai import OpenAI
from turnwire.adapters.turn import Cancel


@pytest.fixture
def model():
    with MockModel() as model:
        yield model


@pytest.fixture
def agent(model):
    return lambda **given: OpenAI(OpenAI.Settings(**{"base_url": f"{model.url}/v1", "model": "m", **given}))


class NotedWaits(Cancel):
    def __init__(self):
        super().__init__()
        self.waits = []

    def wait(self, seconds):
        self.waits.append(seconds)
        return False


def run(adapter, history=(), **fields):
    turn = Turn(text="hi", workspace=Path(), history=lambda n: list(history)[-n:], **fields)
    return [event for event in adapter.run(turn) if not isinstance(event, Usage)]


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


@pytest.mark.parametrize("limit", range(8))
def test_the_window_never_parts_a_call_from_its_result(agent, model, limit):
    calls = [ToolCall("a", "Read file", {}), Text("and"), ToolCall("b", "f", {})]
    results = [ToolResult("b", "f", "B"), ToolResult("a", "Read file", "A"), Text("so")]
    run(agent(history_limit=limit), [Message("user", [Text("q")]), Message("assistant", calls + results)])
    sent = model.requests[0].body["messages"][:-1]
    assert len(sent) == [0, 1, 1, 3, 3, 5, 6, 6][limit]
    for index, item in enumerate(sent):
        if item["role"] == "tool":
            [call] = sent[index - 1]["tool_calls"]
            assert call["id"] == item["tool_call_id"] == item["content"].lower()
            assert call["function"]["name"] in ("Read_file", "f")


def test_a_busy_server_is_asked_again_when_it_says(agent, model):
    model.reply(Fail(429, headers={"Retry-After": 7}))
    model.reply(Fail(503, headers={"Retry-After": formatdate(time.time() + 50, usegmt=True)}))
    model.reply(Fail(500, headers={"Retry-After": "soon"}))
    cancel = NotedWaits()
    assert run(agent(), cancel=cancel) == [Text("OK")]
    assert cancel.waits == [7, pytest.approx(40, abs=10), pytest.approx(2, abs=0.5)]


@pytest.mark.parametrize(
    ("reply", "requests", "message"),
    [
        ([Fail(500, "down")], 4, "answered 500: down"),
        ([Fail(429, "quota", {"Retry-After": 3600})], 1, "quota .try again in 3600 s"),
        ([Fail(400, "too long")], 1, "too long"),
        ([Fail(401)], 1, "api_key_env"),
        ([Fail(404)], 1, "base_url"),
        (["par", Fail(500, "broke")], 1, "broke"),
        (["par", Cut()], 1, "in the middle"),
    ],
)
def test_retries_are_bounded_and_only_before_output(agent, model, reply, requests, message):
    model.always(*reply)
    with pytest.raises(AgentError, match=message):
        run(agent(), cancel=NotedWaits())
    assert len(model.requests) == requests


def test_a_cancel_ends_the_wait_for_a_retry(agent, model):
    model.always(Fail(429, headers={"Retry-After": 50}))
    cancel = Cancel()
    cancel.wait = lambda seconds: cancel.request() or Cancel.wait(cancel, seconds)
    assert run(agent(), cancel=cancel) == []
    assert len(model.requests) == 1


def test_an_error_never_repeats_the_key(agent, model, monkeypatch):
    monkeypatch.setenv("SHOP_KEY", "a-dummy-key")
    model.reply(Fail(401, "bad key a-dummy-key"))
    with pytest.raises(AgentError, match=r"bad key \[key\] .check the key in SHOP_KEY"):
        run(agent(api_key_env="SHOP_KEY"))


def test_a_check_names_the_fix_and_calls_no_model(agent, model):
    assert agent().check().ready
    assert "Set UNSET_KEY" in agent(api_key_env="UNSET_KEY").check().detail
    assert "ends in /v1" in agent(base_url=model.url).check().detail
    assert "Start it" in agent(base_url=unused_url()).check().detail
    assert model.requests == []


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
