"""However a turn ends, the session's next ordinary prompt is answered."""

import pytest

from tests.support.mock_model import Call, Fail, Raw, Think, chunk, delta
from tests.support.strict_servers import strictly
from turnwire.adapters import Message, Text, ToolResult, Turn, read_only
from turnwire.adapters.contract import ContextOverflow


@read_only
def fetch(text: str, times: int = 1) -> str:
    return text.upper() * times


@read_only
def stop(turn: Turn) -> None:
    turn.cancel.request()


def test_a_stop_before_the_first_word_leaves_the_roles_alternating(session, model):
    chat = session()
    model.always(strictly("OK"))
    chat.cancel.request()
    assert chat.say("stopped") == ""
    assert chat.say("next") == "OK"
    assert model.requests[-1].said() == ["stopped\n\nnext"]


@pytest.mark.parametrize(
    "reply", [[Call("stop", {})], [Think("Hm.")], [" \n"]], ids=["tool", "thought", "blank"]
)
def test_a_turn_that_ended_without_words_is_followed_by_a_valid_conversation(session, model, reply):
    chat = session(tools=[stop])
    model.reply(*reply)
    model.always(strictly("OK"))
    chat.say("first")
    assert chat.say("next") == "OK"
    assert len(model.requests) == 2


def test_a_chat_outlives_the_context_and_keeps_its_latest_turns(session, model):
    chat = session(system_prompt="Be long.")
    model.always(strictly(answer := "word " * 600, context=8192))

    assert [chat.say(f"prompt {number}") for number in range(24)] == [answer] * 24

    assert model.requests[-1].said("system", "user") == ["Be long.", *(f"prompt {n}" for n in range(16, 24))]
    assert len(model.requests) <= 2 * 24


def test_a_huge_result_is_cut_for_the_model_alone_and_crowds_out_no_history(session, model):
    chat = session(tools=[fetch])
    model.always(strictly("OK", context=2000))
    chat.say("first")
    model.reply(Call("fetch", {"text": "a\n", "times": 100_000}), Call("fetch", {"text": "small"}))

    assert chat.say("second") == "OK"
    assert len(chat.of(ToolResult)[0].output) == 200_000
    assert chat.say("third") == "OK"

    huge, small = model.requests[-1].said("tool")
    assert huge.endswith("[cut from 200000 characters to fit the context]")
    assert (small, model.requests[-1].said("user")) == ("SMALL", ["first", "second", "third"])


def test_a_prompt_that_overflows_alone_fails_as_such_and_is_then_left_out(session, model):
    chat = session()
    model.always(strictly("OK", context=500))
    chat.say("first")

    error = chat.fail("x" * 5000)

    assert isinstance(error, ContextOverflow)
    assert "exceeds the available context size" in str(error)
    assert chat.say("third") == "OK"
    assert model.requests[-1].said("user") == ["first", "third"]


@pytest.mark.parametrize(
    "thinking",
    [
        Think("hmm " * 7800),
        "<think>" + "hmm " * 7800 + "</think>",
        delta(reasoning_details=[{"type": "reasoning.text", "text": "hmm " * 7800}]),
    ],
    ids=["deepseek", "minimax", "openrouter"],
)
def test_old_reasoning_is_the_first_thing_that_an_overflow_leaves_out(session, model, thinking):
    chat = session(tools=[fetch])
    model.always(strictly("OK", context=7000))
    chat.say("older topic")
    model.reply(thinking, "Use plan B.")
    chat.say("which plan?")
    chat.say("why that one?")
    assert model.requests[-1].said() == ["older topic", "OK", "which plan?", "Use plan B.", "why that one?"]


def test_the_latest_turn_is_cut_rather_than_left_out(session, model):
    chat = session()
    model.always(strictly("OK", context=8192))
    chat.say("older topic")
    model.reply(summary := "word " * 1700)
    chat.say("Here it is: " + "text " * 5000 + "Summarise it.")

    chat.say("shorten your summary")

    document, answer, _ = model.requests[-1].said()[-3:]
    assert document.startswith("Here it is:") and document.endswith("Summarise it.")
    assert answer == summary


def test_a_turn_whose_own_reasoning_fills_the_context_keeps_the_latest_of_it(session, model):
    chat = session(tools=[fetch])
    for step in range(4):
        model.reply(f"<think>{'hmm ' * 2200}step {step}</think>", Call("fetch", {"text": "a"}))
    model.always(strictly("OK", context=8192))

    assert chat.say("go") == "OK"
    assert model.requests[-1].said("tool") == ["A"] * 4
    assert [step in model.requests[-1].text for step in ("step 0", "step 3")] == [False, True]


def test_a_huge_injected_message_is_left_out(session, model):
    chat = session()
    model.always(strictly("OK", context=500))
    chat.say("first")
    chat.history.append(Message("system", [Text("x" * 5000)]))
    assert chat.say("second") == "OK"
    assert model.requests[-1].said() == ["first", "OK", "second"]


REFUSALS = {
    "400": [Fail(400, "The response was filtered.")],
    "403": [Fail(403, "Your input was flagged by moderation.")],
    "in the stream": [chunk(error={"code": 400, "message": "Provider returned error"})],
    "before the answer": [delta("content_filter")],
    "during the answer": ["Well", delta("content_filter")],
    "minimax": [Fail(500, "input new_sensitive (1026)")],
    "gemini": ["Well", delta("PROHIBITED_CONTENT")],
    "gemini's 403 in the stream": [chunk(error={"code": 403, "message": "PROHIBITED_CONTENT"})],
    "gemini behind openrouter": [
        "Well",
        chunk(choices=[{"finish_reason": "error", "native_finish_reason": "PROHIBITED_CONTENT"}]),
    ],
    "an unexplained ending": [delta("error")],
    "an unexplained 500": [Fail(500, "E1234")],
    "an empty stream": [chunk(choices=[]), Raw(b"data: [DONE]\n\n")],
}


@pytest.mark.parametrize("refusal", REFUSALS.values(), ids=REFUSALS)
@pytest.mark.parametrize("cause", ["prompt", "result"])
def test_what_a_server_refused_is_left_out_of_later_turns(session, model, refusal, cause):
    chat = session(tools=[fetch])
    model.always(lambda request: refusal if "FORBIDDEN" in request.text else strictly("OK")(request))
    chat.say("first")
    if cause == "result":
        model.reply("Fetching.", Call("fetch", {"text": "forbidden"}))

    chat.fail("FORBIDDEN" if cause == "prompt" else "second")

    assert [chat.say("third"), chat.say("fourth")] == ["OK", "OK"]
    assert model.requests[-1].said("user") == ["first", "third", "fourth"]


def test_a_finished_turn_that_the_server_later_refuses_fails_only_one_more(session, model):
    chat = session()
    model.always(lambda request: [Fail(400, "no")] if "FORBIDDEN" in request.text else ["OK"])
    model.reply("FORBIDDEN")
    chat.say("first")

    chat.fail("second")

    assert [chat.say("third"), chat.say("fourth")] == ["OK", "OK"]
    assert model.requests[-1].said("user") == ["third", "fourth"]


def test_a_refused_system_message_fails_one_turn_and_the_opening_ones_stay(session, model):
    chat = session()
    model.always(lambda request: [Fail(400, "no")] if "FORBIDDEN" in request.text else ["OK"])
    chat.history.append(Message("system", [Text("rule")]))
    chat.say("first")
    chat.history.append(Message("system", [Text("FORBIDDEN")]))

    chat.fail("second")

    assert [chat.say("third"), chat.say("fourth")] == ["OK", "OK"]
    assert model.requests[-1].said() == ["rule", "third", "OK", "fourth"]


@pytest.mark.parametrize("kind", ["400", "during the answer"])
def test_an_answer_that_is_injected_after_a_refusal_is_sent_without_the_refused_turn(session, model, kind):
    chat = session()
    model.always(lambda request: REFUSALS[kind] if "FORBIDDEN" in request.text else strictly("OK")(request))
    chat.say("first")
    chat.fail("FORBIDDEN")
    chat.history.append(Message("assistant", [Text("Your refund is 40 EUR.")]))

    chat.say("third")

    assert model.requests[-1].said() == ["first", "OK\n\nYour refund is 40 EUR.", "third"]


@pytest.mark.parametrize(
    "error",
    [Fail(503, "down"), Fail(500, "Overloaded"), Fail(429), Fail(401), chunk(error={"code": 502})],
    ids=["outage", "overload", "rate limit", "key", "outage in the stream"],
)
def test_an_error_that_no_history_can_cause_costs_no_history(session, model, error):
    chat = session(retries=0)
    chat.say("first")
    model.always(error)
    chat.fail("second")
    chat.fail("third")
    assert [request.said()[0] for request in model.requests] == ["first"] * 3


def test_an_unexplained_error_costs_no_history_if_no_turn_has_failed_before(session, model):
    chat = session(retries=0)
    chat.history.append(Message("user", [Text("stopped")]))
    model.reply(Fail(500, "E1234"))
    assert "E1234" in str(chat.fail("first"))
