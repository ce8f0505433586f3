"""A tool that calls `ask` gets an error at once, where it would otherwise wait for itself."""

from tests.support.mock_model import Call


def test_a_tool_cannot_ask_in_the_session_of_its_own_turn(eve, model):
    model.reply(Call("consult", {}))

    stream = eve.turn("Hi", agent_name="support", session_id="chat")

    assert "would never return" in stream.data("tool-error")[0]["output"]
    assert (stream.last.event, len(eve.history("chat"))) == ("done", 2)


def test_a_tool_can_ask_in_another_session_whose_tool_cannot_ask_back(eve, model):
    model.reply(Call("consult", {"session_id": "second"}))
    model.reply(Call("consult", {"session_id": "first"}))
    model.reply("Advice")

    stream = eve.turn("Hi", agent_name="support", session_id="first")

    assert "would never return" in model.requests[2].said("tool")[0]
    assert (model.requests[3].said("tool"), stream.last.event) == (["Advice"], "done")
