"""What came of an approval or a question is told apart, in the stream, the history and to the model."""

import pytest

from tests.support import runtimes
from tests.support.mock_model import Call
from tests.support.scripted import script


def calls_in(server, stream):
    parts = [part["data"] for part in server.messages(stream.session_id)[1]["parts"]]
    return [part["state"] for part in parts if part["type"] == "tool"]


def test_refused_lapsed_stopped_and_failed_calls_are_told_apart(serve, model, tmp_path):
    runtime = runtimes.openai(model, tmp_path)
    server = serve(
        agent_name="shop", agents={"shop": runtime.table}, env=runtime.server_env, approval_seconds=2
    )
    acts = {
        "refused": lambda stream, call_id: server.respond(stream.ids, call_id, False),
        "lapsed": lambda stream, call_id: None,
        "stopped": lambda stream, call_id: server.cancel(stream.ids),
        "failed": lambda stream, call_id: server.respond(stream.ids, call_id, True),
    }
    told = set()
    for cause, act in acts.items():
        model.reply(Call("shell", {"command": "false"}))
        stream = server.start("Run it")
        act(stream, stream.until("permission-request").data["call_id"])

        [resolved], [call] = stream.finish().data("permission-resolved"), calls_in(server, stream)
        server.turn("What happened?", session_id=stream.session_id)
        assert model.requests[-1].said("tool") == [call["output"]]
        told.add(call["output"])
        assert (call["cause"], resolved.get("cause", "failed")) == (cause, cause)
    assert len(told) == 4


@pytest.mark.parametrize(
    ("response", "kept"),
    [("Blue", {"status": "completed", "answer": "Blue"}), (False, {"status": "error", "cause": "refused"})],
)
def test_a_question_is_in_the_history_with_its_answer(server, response, kept):
    stream = server.start(script(["ask", "q"]))
    stream.until("question")
    server.respond(stream.ids, "q", response)

    [call] = calls_in(server, stream.finish())

    assert call.items() >= {"input": {"questions": [{"question": "Which?"}]}, **kept}.items()


def test_the_ai_sdk_gets_an_integer_that_javascript_would_round_as_text(server):
    arguments = {"orders": [2400000000000000123, 7], "all": True}
    text = script(["event", "ToolCall", "a", "refund", arguments])
    chat = {"id": "big-integer", "messages": [{"role": "user", "parts": [{"type": "text", "text": text}]}]}

    assert '"input":{"orders":["2400000000000000123",7],"all":true}' in server.post("/ai-sdk/chat", chat).text
