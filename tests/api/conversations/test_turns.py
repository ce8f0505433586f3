"""The Conversations API's turns: their events, execution modes and approvals."""

import pytest

from tests.support.conversation import Conversation, tokens
from tests.support.mock_model import Call, Fail, Tokens
from tests.support.scripted import script


def decide(client, chat, tool_id, decision):
    return client.post(f"{chat.path}/approval-response", {"tool_id": tool_id, "decision": decision})


def test_claude_code_streams_tokens_and_a_tool(shop, user, model):
    target = shop.server.projects / "default/solution.py"
    write = Call("Write", {"file_path": str(target), "content": "pass\n"})
    model.reply("Let me ", "write it.", write, Tokens(input=100, output=20))
    model.reply("Done.", Tokens(input=10, output=5, cached=110))
    chat = Conversation(user, "claude")
    stream = chat.say("Write a solution")

    assert stream.response.headers["Content-Type"].startswith("text/event-stream")
    assert stream.events == ["token", "token", "tool_use", "tool_result", "token", "done"]
    assert stream.data("tool_use") == [{"tool": "Write", "input": write.arguments}]
    [result] = stream.data("tool_result")
    assert (result["tool"], result["output"]["success"]) == ("Write", True)
    assert target.read_text() == "pass\n"
    answer = chat.record()["messages"][-1]
    assert tokens(stream) == answer["content"]
    usage = {"input_tokens": 220, "output_tokens": 25, "total_tokens": 245}
    assert stream.last.data == {"message_id": answer["id"], **usage}


@pytest.mark.parametrize(("status", "code"), [(429, "rate_limit"), (400, "agent_error")])
def test_a_failed_turn_ends_with_an_error_and_no_done(user, model, status, code):
    model.reply(Fail(status, "not today"))
    stream = Conversation(user, "billing").say("Hi")
    assert stream.events == ["error"]
    assert stream.last.data["code"] == code
    assert "not today" in stream.last.data["message"]


@pytest.mark.parametrize(("decision", "runs"), [("approve", True), ("reject", False)])
@pytest.mark.parametrize(("agent", "tool"), [("billing", "shell"), ("claude", "Bash")])
def test_an_approval_is_answered_once_from_any_worker(user, model, tmp_path, agent, tool, decision, runs):
    command = {"command": f"touch {tmp_path}/ran"}
    model.reply(Call(tool, command))
    chat = Conversation(user, agent)
    stream = chat.send("Run it")
    asked = stream.until("approval_required").data
    assert asked == {"tool_id": asked["tool_id"], "name": tool, "arguments": command}
    assert decide(user, chat, "another", decision).status_code == 404
    assert not (tmp_path / "ran").exists()

    answered = decide(user.elsewhere, chat, asked["tool_id"], decision)
    assert answered.json() == {"status": "submitted", "decision": decision}
    assert decide(user, chat, asked["tool_id"], "approve").status_code == 404
    assert stream.finish().last.event == "done"
    assert stream.data("tool_result")[0]["output"]["success"] is runs
    assert (tmp_path / "ran").exists() is runs


def test_approve_all_lasts_for_that_tool_in_that_turn(user):
    chat = Conversation(user)
    stream = chat.send(script(["approve", "a"], ["approve", "b"], ["approve", "c", "browser"]))
    decide(user, chat, stream.until("approval_required").data["tool_id"], "approve_all")
    assert stream.until("approval_required").data["tool_id"] == "c"
    decide(user, chat, "c", "reject")
    assert tokens(stream.finish()) == "allowed allowed refused "

    stream = chat.send(script(["approve", "d"]))
    decide(user, chat, stream.until("approval_required").data["tool_id"], "reject")
    assert tokens(stream.finish()) == "refused "


@pytest.mark.parametrize(("mode", "runs"), [("autonomous", True), ("plan", False)])
def test_the_execution_mode_decides_without_asking(user, model, tmp_path, mode, runs):
    chat = Conversation(user, "billing")
    path = f"{chat.path}/execution-mode"
    assert user.get(path).json() == {"conversation_id": chat.id, "execution_mode": "auto_edit"}
    expected = {"conversation_id": chat.id, "execution_mode": mode}
    assert user.request("PUT", path, {"mode": mode}).json() == user.elsewhere.get(path).json() == expected

    model.reply(Call("shell", {"command": f"touch {tmp_path}/ran"}))
    assert chat.say("Run it").events == ["tool_use", "tool_result", "token", "done"]
    assert (tmp_path / "ran").exists() is runs


def test_a_quiet_turn_sends_comments_and_outlives_its_client(user, tmp_path):
    chat = Conversation(user)
    with chat.send(script("a", ["sleep", 1], "b", ["wait_for", f"{tmp_path}/go"], "c")) as stream:
        stream.until("token")
        stream.until("token")
        assert stream.comments
    (tmp_path / "go").touch()
    user.wait_until_idle()
    assert chat.history()[-1] == ("assistant", "abc")


@pytest.mark.parametrize(("retry", "shown"), [("two three", "one two three"), ("too", "one tw\n\ntoo")])
def test_withdrawn_text_is_not_said_twice(user, retry, shown):
    chat = Conversation(user)
    assert tokens(chat.say(script("one ", "tw", ["event", "Retraction", 2], retry))) == shown
    assert chat.history()[-1] == ("assistant", f"one {retry}")
