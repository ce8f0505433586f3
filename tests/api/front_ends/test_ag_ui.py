"""AG-UI, driven by its own client."""

from functools import partial

import pytest

from tests.api.front_ends import stock
from tests.api.front_ends.steps import PNG, call, encoded, result, retract, think
from tests.support.client import wait_for
from tests.support.mock_model import Call, Tokens
from tests.support.scripted import script

pytestmark = pytest.mark.clients

YES, NO = {"approved": True}, {"approved": False}


@pytest.fixture(scope="module")
def node():
    with stock.node("thread.mjs", "ag-ui") as call:
        yield call


@pytest.fixture
def open_thread(node, user):
    return partial(stock.Thread, node, user)


@pytest.fixture
def thread(open_thread):
    return open_thread()


def test_a_reload_gives_the_messages_that_were_streamed(thread):
    steps = [think("Hm."), "Before.", call("a"), call("b"), result("b"), result("a"), "\n\nAfter."]
    thread.send(script(*steps)).send(script(*steps))

    assert thread.answer == [
        *[("reasoning", "Hm."), ("assistant", "Before.")],
        *[("assistant", "a"), ("tool", "a ran"), ("assistant", "b"), ("tool", "b ran")],
        ("assistant", "After."),
    ]
    assert thread.reloaded().messages == thread.messages


def test_the_model_gets_a_new_threads_messages_once_and_none_that_an_edit_replaced(open_thread, model):
    roles = {"Earlier": "user", "Hm": "reasoning", "Noted": "assistant"}
    thread = open_thread(
        messages=[{"id": text, "role": roles[text], "content": text} for text in roles], agent="billing"
    )
    model.always("OK", Tokens(input=10, cached=5, output=2))
    *earlier, first, _ = thread.send("First").messages
    thread.send("Second").do("call", "setMessages", [*earlier, first | {"content": "Instead"}])
    thread.run()

    assert [request.said("user", "assistant") for request in model.requests[1:]] == [
        ["Earlier", "Noted", "First", "OK", "Second"],
        ["Earlier", "Noted", "Instead"],
    ]
    assert thread.reloaded().messages == [each for each in thread.messages if each["id"] != "Hm"]
    assert thread.last_event["usage"][0].items() >= {"inputTokens": 15, "outputTokens": 2}.items()


def test_hanging_up_cancels_the_turn(thread, user):
    thread.add(script("So far", ["sleep", 600])).begin()
    wait_for(lambda: thread.answer == [("assistant", "So far")])

    thread.do("call", "abortRun")

    user.wait_until_idle()
    assert thread.reloaded().messages == thread.messages


def test_a_background_turn_outlives_its_run_and_any_run_that_only_follows_it(open_thread, thread, gate):
    thread.add(gate.between()).begin(forwardedProps={"background": True})
    wait_for(lambda: thread.answer == [("assistant", "before ")])
    follower = open_thread(thread.id).begin()
    wait_for(lambda: follower.answer == [("assistant", "before ")])
    for each in (thread, follower):
        each.do("call", "abortRun")
    wait_for(lambda: "turnwire_viewers 0" in thread.user.get("/metrics").text)

    gate.open()

    assert thread.reloaded().answer == [("assistant", "before after")]


def test_stop_ends_a_turn_that_waits_for_approval(open_thread, thread):
    thread.send(script(["call", "a"]))

    stopper = open_thread(thread.id).run(forwardedProps={"stop": True})

    assert stopper.view.interrupts == []
    assert stopper.answer == [("assistant", "shell"), ("tool", stopper.reloaded().messages[-1]["error"])]


@pytest.mark.parametrize(
    ("payload", "runs"), [(YES, True), (NO, False), ({"approved": "yes"}, False), (None, False)]
)
def test_only_a_plain_yes_lets_the_tool_run(open_thread, user, model, tmp_path, payload, runs):
    model.reply(Call("shell", {"command": f"touch {tmp_path}/made"}))
    model.reply("Done.")
    thread = open_thread(agent="billing").send("Make it").reloaded(user.elsewhere)
    [interrupt] = thread.view.interrupts
    assert (interrupt["reason"], interrupt["toolCallId"]) == (
        "tool_call",
        thread.messages[-1]["toolCalls"][0]["id"],
    )

    thread.resume(payload)

    assert [role for role, _ in thread.answer] == ["assistant", "tool", "assistant"]
    assert (tmp_path / "made").exists() == runs


def test_calls_that_overlap_are_decided_one_at_a_time(thread):
    thread.send(script(call("a"), call("b"), ["approve", "b"], ["approve", "a"], result("a"), result("b")))
    a, b = (each["toolCalls"][0]["id"] for each in thread.messages[1:])

    assert [each["toolCallId"] for each in thread.view.interrupts] == [b]
    assert [each["toolCallId"] for each in thread.resume(NO).view.interrupts] == [a]
    assert thread.resume(YES).answer[-1] == ("assistant", "refused allowed ")
    assert thread.reloaded().messages == thread.messages


def test_an_approval_without_a_call_is_a_confirmation(thread):
    [interrupt] = thread.send(script(["approve", "alone"])).view.interrupts

    assert (interrupt["reason"], interrupt["message"]) == ("confirmation", "Allow shell: make?")
    assert thread.resume(YES).answer == [("assistant", "allowed ")]


@pytest.mark.parametrize(
    ("payload", "heard"),
    [
        ({"Which database shall I use?": "SQLite"}, "chose: SQLite"),
        ("Mine", "chose: Mine"),
        (None, "No answer"),
    ],
)
def test_a_question_is_an_interrupt_whose_payload_is_the_answer(open_thread, payload, heard):
    thread = open_thread(agent="demo").send("question")
    [interrupt] = thread.view.interrupts

    assert interrupt["reason"] == "input_required"
    assert interrupt["responseSchema"]["properties"] == {
        "Which database shall I use?": {
            "type": "string",
            "title": "Database",
            "examples": ["SQLite", "PostgreSQL"],
        }
    }
    assert heard in thread.resume(payload).answer[-1][1]


def test_a_tab_that_decides_too_late_catches_up_and_doubles_nothing(thread):
    thread.send(script("Before.", think("Hm."), ["call", "a"], ["call", "b"]))
    other = thread.reloaded().resume(YES)

    assert thread.resume(NO).answer == other.answer
    assert thread.view.interrupts == other.view.interrupts != []


def test_a_thread_is_not_stuck_after_a_turn_fails_behind_an_interrupt(thread):
    thread.send(script(["call", "a"], ["fail", "It broke"])).resume(YES)
    assert thread.last_event == {"type": "RUN_ERROR", "message": "It broke"}

    assert thread.resume(YES).view.interrupts == []
    assert thread.answer == [("assistant", "shell"), ("tool", "ran")]


def test_a_new_prompt_that_comes_with_a_resume_replaces_the_waiting_turn(thread):
    thread.send(script(["call", "a"])).add("Never mind").resume(None)

    assert thread.answer == thread.reloaded().answer == [("assistant", "Never mind")]


@pytest.mark.parametrize(
    ("steps", "answer"),
    [
        (["Right, wrong", retract(5), "again."], [("assistant", "Right, again.")]),
        (
            [think("A"), "Wrong", think("B"), retract(5), "Right"],
            [("reasoning", "AB"), ("assistant", "Right")],
        ),
        (["Wrong", call("a"), retract(5), result("a")], [("assistant", "a"), ("tool", "a ran")]),
    ],
)
def test_withdrawn_text_is_taken_back(thread, steps, answer):
    thread.send("Earlier").send(script(*steps))

    assert thread.answer == answer
    assert thread.reloaded().messages == thread.messages


def test_files_reach_the_model_show_in_history_and_survive_a_regenerate(open_thread, user, model):
    source = {"type": "data", "value": encoded(PNG), "mimeType": "image/png"}
    content = [
        {"type": "text", "text": "Look"},
        {"type": "image", "source": source, "metadata": {"filename": "a.png"}},
    ]
    thread = open_thread(agent="billing").send(content).reloaded()
    prompt, _ = thread.messages
    thread.do("call", "setMessages", [prompt])
    thread.run()

    text, image = prompt["content"]
    assert (text, image["type"], image["metadata"]) == (content[0], "image", {"filename": "a.png"})
    assert user.get(image["source"]["value"]).content == PNG
    assert [encoded(PNG) in str(request.body) for request in model.requests] == [True, True]


def test_a_thread_takes_more_files_than_one_request_could_hold(node, serve):
    server = serve(max_body_bytes=8000, max_attachment_bytes=9000, agents={"demo": {"delay_seconds": 0}})
    thread = stock.Thread(node, server.user("ada"), agent="demo")
    for size in 3000, 9000, 9000, 9000:
        source = {"type": "data", "value": encoded(bytes(size)), "mimeType": "image/png"}
        assert f"{size:,} bytes" in thread.send([{"type": "image", "source": source}]).answer[0][1]
    assert [message["role"] for message in thread.messages] == ["user", "assistant"] * 4


def test_another_user_with_the_same_ids_can_neither_see_decide_nor_stop_a_turn(node, shop):
    ada, bob = (stock.Thread(node, shop.user(), "1") for _ in range(2))
    [interrupt] = ada.send(script(["call", "a"])).view.interrupts

    bob.run(resume=[{"interruptId": interrupt["id"], "status": "cancelled"}]).run(
        forwardedProps={"stop": True}
    )

    assert bob.messages == []
    assert bob.send("Mine").reloaded().answer == [("assistant", "Mine")]
    assert ada.resume(YES).answer == [("assistant", "shell"), ("tool", "ran")]
