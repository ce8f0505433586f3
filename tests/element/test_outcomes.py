"""What came of a call or a question, and answers that the user did not ask for: live and after a reload."""

import pytest
from playwright.sync_api import expect

from tests.support.mock_model import Call
from tests.support.scripted import script


@pytest.fixture(scope="module")
def host_settings():
    return {"console": True, "approval_seconds": 5}


def live_and_stored(tab):
    tab.wait_for_the_end()
    yield
    tab.page.reload()
    yield


def test_refused_failed_lapsed_and_stopped_calls_are_told_apart(either, model):
    tab = either("clerk")
    model.reply(*(Call("refund", {"order": order}) for order in (1001, 0, 1003)))
    tab.send("Refund them")
    for decision in ("Deny", "Allow"):
        tab.button(decision).click()
    tab.wait_for_the_end()
    model.reply(Call("refund", {"order": 1004}))
    tab.send("And this one")
    expect(tab.button("Allow")).to_be_visible()
    tab.page.keyboard.press("Escape")

    for _ in live_and_stored(tab):
        causes = tab.page.locator("[data-state] .cause")
        expect(causes).to_have_text(["Not allowed", "Failed", "Not answered in time", "Stopped"])


def test_a_refusal_is_shown_in_the_hosts_words_even_for_a_tool_that_has_no_label(show, model):
    tab = show('<turnwire-chat agent="clerk" label-refused="Abgelehnt"></turnwire-chat>')
    model.reply(Call("refund", {"order": 1001}))
    tab.send("Refund it")
    tab.button("No").click()

    for _ in live_and_stored(tab):
        expect(tab.answer).to_have_text("Refund Abgelehnt OK", use_inner_text=True)


def test_a_question_stays_with_its_answer(either):
    tab = either("scripted")
    tab.send(script(*(["ask", f"q{number}"] for number in range(3))))
    tab.page.get_by_role("textbox", name="Your answer").fill("The <b>red</b> one")
    tab.button("Answer").click()
    expect(tab.text).to_contain_text("red")
    tab.button("Skip").click()

    for _ in live_and_stored(tab):
        shown = ["Which? The <b>red</b> one", "Which? Skipped", "Which? Not answered in time"]
        expect(tab.answer.locator(".asked")).to_have_text(shown, use_inner_text=True)
        expect(tab.answer.locator("[data-state]")).to_have_count(0)


def submit(tab, host, text):
    """The host's own prompt, in the session that the tab shows."""
    session_id = tab.session_id or "chat-scripted"
    assert host.post("/submit", {"text": text, "user": tab.user, "session_id": session_id}).ok
    tab.page.evaluate(
        "dispatchEvent(new Event('focus')); document.dispatchEvent(new Event('visibilitychange'))"
    )


def test_an_answer_to_the_apps_own_prompt_offers_neither_retry_nor_regenerate(either, host, gate):
    tab = either("scripted")
    tab.ask("Refund it")
    submit(tab, host, script("News", gate.step, ["fail", "No luck"]))
    expect(tab.text).to_have_text("News")
    gate.open()

    for _ in live_and_stored(tab):
        expect(tab.answer.get_by_role("alert")).to_be_visible()
        expect(tab.prompts.locator("p")).to_have_text(["Refund it"])
        assert (tab.button("Retry").count(), tab.button("Regenerate").count()) == (0, 0)


def test_the_apps_prompt_in_the_queue_is_not_taken_for_one_of_the_users(either, host, gate):
    tab, first = either("scripted"), script("One", gate.step)
    tab.send(first)
    expect(tab.text).to_have_text("One")
    submit(tab, host, "News")
    tab.send("Two")
    expect(tab.button("Take back")).to_be_visible()
    tab.page.reload()

    expect(tab.text).to_have_text("One")
    expect(tab.page.locator(".queued p")).to_have_text(["Two"])
    gate.open()
    expect(tab.page.locator("article").locator("> p, .prose")).to_have_text(
        [first, "One", "News", "Two", "Two"]
    )
