"""The AI SDK's protocol, driven by the SDK's own client."""

from functools import partial

import pytest

from tests.api.front_ends import stock
from tests.api.front_ends.steps import PNG, call, encoded, result, retract, think
from tests.api.front_ends.stock import shown
from tests.support.client import wait_for
from tests.support.mock_model import Call
from tests.support.scripted import script

pytestmark = pytest.mark.clients

ASKING, RAN, FAILED, DENIED = "approval-requested", "output-available", "output-error", "output-denied"


@pytest.fixture(scope="module")
def node():
    with stock.node("page.mjs", "ai") as call:
        yield call


@pytest.fixture
def open_page(node, user):
    return partial(stock.Page, node, user)


@pytest.fixture
def page(open_page):
    return open_page()


def said(role, text):
    return {"id": text, "role": role, "parts": [{"type": "text", "text": text}]}


def attached(name, url):
    return {"type": "file", "mediaType": "application/octet-stream", "filename": name, "url": url}


def test_history_has_the_messages_that_were_streamed(page):
    page.send(script(think("Hm."), "Before.", call("look"), result("look"), "\n\nAfter."))
    page.send(script("Half", call("look"), ["fail", "It broke"]))
    live, stored = page.view, page.reloaded().messages

    assert shown(live.messages[1]) == ["Hm.", "Before.", ("look", RAN), "After."]
    assert (shown(live.messages[3]), live.error) == (["Half", ("look", FAILED)], "It broke")
    for mine, theirs in zip(live.messages, stored, strict=True):
        assert (mine["id"], shown(mine), mine.get("metadata")) == (
            (theirs["id"], shown(theirs), theirs.get("metadata"))
        )


def test_the_model_gets_a_new_chats_messages_once_and_none_that_an_edit_replaced(open_page, model):
    page = open_page(messages=[said("user", "Earlier"), said("assistant", "Noted")], agent="billing")
    page.send("First").send("Second")
    page.send("Instead", messageId=page.messages[2]["id"])
    page.do("call", "regenerate")

    edited = ["Earlier", "Noted", "Instead"]
    assert [request.said("user", "assistant") for request in model.requests[1:]] == [
        ["Earlier", "Noted", "First", "OK", "Second"],
        edited,
        edited,
    ]
    assert [each["id"] for each in page.history()] == [each["id"] for each in page.messages]


def test_a_turn_outlives_its_connection_and_another_worker_resumes_it(node, page, user, gate):
    page.do("begin", "sendMessage", {"text": gate.between()})
    wait_for(lambda: page.answer == ["before "])
    page.do("call", "stop")

    again = stock.Page(node, user.elsewhere, page.id, page.history())
    again.do("begin", "resumeStream")
    wait_for(lambda: again.answer == ["before "])
    gate.open()

    wait_for(lambda: again.view.status == "ready")
    assert (len(again.messages), again.answer) == (2, ["before after"])


def test_stop_ends_the_turn_and_keeps_its_text(page, user):
    page.do("begin", "sendMessage", {"text": script("So far", ["sleep", 600])})
    wait_for(lambda: page.answer == ["So far"])

    assert user.post(f"{page.path}/stop").status_code == 204

    wait_for(lambda: page.view.status == "ready")
    assert (page.reloaded().answer, page.messages[-1]["metadata"]["outcome"]) == (["So far"], "cancelled")


@pytest.mark.parametrize(("approved", "state"), [(True, RAN), (False, DENIED)])
def test_a_decision_after_a_reload_decides_whether_the_tool_runs(
    open_page, user, model, tmp_path, approved, state
):
    model.reply("Let me.", Call("shell", {"command": f"touch {tmp_path}/made"}))
    model.reply("Done.")
    page = open_page(agent="billing").send("Make it").reloaded(user.elsewhere)
    assert page.answer == ["Let me.", ("shell", ASKING)]

    assert page.decide(approved).answer == ["Let me.", ("shell", state), "Done."]
    assert (tmp_path / "made").exists() == approved


def test_calls_that_overlap_can_each_be_decided(page):
    steps = [call("a"), call("b"), call("c"), ["approve", "a"], result("c"), ["approve", "b"]]

    assert page.send(script(*steps, result("b"), result("a"))).answer == [("a", ASKING)]
    assert page.decide(True).answer == [("a", "approval-responded"), "allowed ", ("c", RAN), ("b", ASKING)]
    assert page.decide(True).answer == [("a", RAN), "allowed ", ("c", RAN), ("b", RAN), "allowed "]


def test_a_call_that_asks_after_a_later_one_gets_a_part_that_can_be_decided(page):
    page.send(script(call("a"), call("b"), ["approve", "b"], result("b"), ["approve", "a"], result("a")))

    assert page.decide(True).answer[-1] == ("shell", ASKING)
    assert page.decide(True).answer == [("a", RAN), ("b", RAN), "allowed ", ("shell", RAN), "allowed "]


def test_an_approval_needs_no_call_and_a_call_may_ask_twice(page):
    page.send(script(["approve", "alone"], call("a"), ["approve", "a"], ["approve", "a"], result("a")))

    page.decide(False).decide(True).decide(True)

    assert page.answer == [("shell", DENIED), "refused ", ("a", RAN), "allowed ", "allowed "]


@pytest.mark.parametrize(
    ("first", "late", "tools"),
    [(True, False, [("shell", DENIED), ("shell", RAN)]), (False, True, [("shell", FAILED)])],
)
def test_a_tab_that_decides_too_late_is_shown_what_happened(page, first, late, tools):
    page.send(script("Before.", ["call", "a"], "After."))
    page.reloaded().decide(first)

    assert page.decide(late).answer == ["Before.", *tools, "After."]


def test_a_new_prompt_ends_a_waiting_turn_and_a_click_on_its_approval_changes_nothing(page):
    page.send(script(["call", "a"])).send("Never mind")
    approval = page.messages[1]["parts"][-1]["approval"]

    page.do("call", "addToolApprovalResponse", approval | {"approved": True})
    page.do("call", "sendMessage")

    for messages in (page.messages, page.history()):
        assert list(map(shown, messages[1:])) == [[("shell", FAILED)], ["Never mind"], ["Never mind"]]


def test_a_question_is_left_unanswered(page):
    assert page.send(script(["ask", "q"])).answer == ["None"]


def test_withdrawn_text_is_marked_once_and_is_not_in_history(page):
    page.send(script("Right, wrong", retract(5), "again.", ["call", "a"])).decide(True)

    assert page.answer == ["Right, wrong", "again.", ("shell", RAN)]
    assert page.view.data == [{"type": "data-text-reset", "data": {"text": "Right, "}}]
    assert page.reloaded().answer == ["Right, again.", ("shell", RAN)]


def test_a_written_file_and_a_handoff_reach_the_page_as_data(page):
    page.send(script(["write", "made.txt", "text"], ["event", "Handoff", "billing"]))

    assert [each["data"] for each in page.view.data] == [{"path": "made.txt"}, {"to": "billing"}]


def test_files_reach_the_model_show_in_history_and_survive_a_regenerate(open_page, user, model):
    image = attached("dot.png", f"data:image/png;base64,{encoded(PNG)}")
    notes = attached("notes.txt", f"data:text/plain;base64,{encoded('Café'.encode('utf-16'))}")
    page = open_page(agent="billing").send(files=[image, notes]).reloaded()
    page.do("call", "regenerate")

    parts = page.history()[0]["parts"]
    assert [(part["filename"], part["mediaType"]) for part in parts] == [
        ("dot.png", "image/png"),
        ("notes.txt", "text/plain"),
    ]
    assert user.get(parts[0]["url"]).content == PNG
    assert [(encoded(PNG) in str(each.body), "Café" in each.text) for each in model.requests] == [
        (True, True)
    ] * 2


def test_the_files_of_earlier_messages_are_not_taken_again(open_page, page):
    page.send("Look", files=[attached("notes.txt", "data:,notes")])
    earlier = page.messages
    earlier[0]["parts"][0]["url"] = "data:;base64,not base64!"

    assert open_page(page.id, earlier).send("More").answer == ["More"]


@pytest.mark.parametrize("chat_id", ["1", "__LOCAL id/1"])
def test_two_users_who_pick_one_id_have_a_chat_each(node, shop, chat_id):
    pages = {name: stock.Page(node, shop.user(), chat_id) for name in ("ada", "bob")}
    pages["ada"].send(script(["call", "a"]))
    assert pages["bob"].reloaded().messages == []

    pages["bob"].send("Mine")

    assert list(map(shown, pages["bob"].history())) == [["Mine"], ["Mine"]]
    assert pages["ada"].decide(True).answer == [("shell", RAN)]


def test_an_approval_of_a_turn_that_continues_is_decided_after_a_restart(node, serve):
    server = serve(agents={"scripted": {"runtime": "scripted", "on_interrupt": "continue"}})
    page = stock.Page(node, server).send(script("Before.", ["call", "a"], "After."))

    server.restart()

    assert page.decide(True).answer == ["Before.", ("shell", RAN), "After."]


def test_a_yes_after_the_approval_has_lapsed_is_shown_the_refusal(node, serve):
    server = serve(approval_seconds=1)
    page = stock.Page(node, server).send(script("Before, ", ["approve", "a"], ["call", "b"]))
    wait_for(lambda: not server.get("/api/chat/active").json())

    assert page.decide(True).answer == ["Before, ", ("shell", FAILED), "refused ", ("shell", FAILED)]
