"""Reloads, tabs, lost connections and restarts: every character is shown once."""

import re
import signal

import pytest
from playwright.sync_api import expect

from tests.console.cable import Cable
from tests.support.client import wait_for
from tests.support.scripted import counted, script

# After a dropped connection it closes if `closeOnDrop` is set, and otherwise lets the browser reconnect.
EVENT_SOURCE_CLIENT = """([streamId, closeOnDrop]) => {
  window.seen = { text: "", sessions: 0, drops: 0, ending: null };
  const es = new EventSource(`/api/chat/stream/${streamId}`);
  const end = (e) => {
    seen.ending = e.type;
    es.close();
  };
  es.addEventListener("session-created", () => (seen.sessions += 1));
  es.addEventListener("text-delta", (e) => (seen.text += JSON.parse(e.data).text));
  es.addEventListener("agent-error", end);
  es.addEventListener("error", (e) => (e.data || closeOnDrop ? end(e) : (seen.drops += 1)));
  es.addEventListener("done", end);
}"""


@pytest.fixture
def cable(server):
    with Cable(server.port) as cable:
        yield cable


@pytest.fixture
def halves(gate):
    """A prompt whose answer waits at the gate, the text before that, and the whole text."""
    prompt = script(["count", 200, 0.005], gate.step, "and ", ["count", 100])
    return prompt, counted(200), f"{counted(200)}and {counted(100)}"


def test_a_reload_carries_on_with_the_answer_and_the_draft(tab, gate, halves):
    prompt, half, whole = halves
    tab.ask("Earlier")
    tab.send(prompt)
    expect(tab.text).to_contain_text("0 1 2 3")
    tab.box.fill("Unsent")
    tab.page.reload()
    expect(tab.text).to_have_text(half)
    expect(tab.box).to_have_value("Unsent")
    gate.open()
    tab.wait_for_the_end()
    expect(tab.page.locator("article")).to_have_text(["Earlier", "Earlier", prompt, whole])


def test_two_tabs_show_one_conversation_and_either_can_approve(tab, visit):
    tab.ask("Earlier")
    other = visit(tab.page.url)
    expect(other.text).to_have_text("Earlier")
    tab.send(script(["count", 50, 0.01], ["approve", "c1"]))
    expect(tab.button("Allow")).to_be_visible()
    other.button("Allow").click()
    for each in (tab, other):
        expect(each.answers.locator(".prose")).to_have_text(["Earlier", counted(50), "allowed"])
        expect(each.button("Allow")).to_have_count(0)
        expect(each.prompts).to_have_count(2)


def test_turns_that_another_client_queued_are_shown_in_order(visit, server, gate):
    first = script("One", gate.step)
    session_id = server.prompt(first)["session_id"]
    server.prompt("Two", session_id=session_id)
    tab = visit(f"{server.url}/#{session_id}")
    expect(tab.page.locator("article")).to_have_text([first, "One", re.compile("^TwoQueued")])
    gate.open()
    expect(tab.page.locator("article")).to_have_text([first, "One", "Two", "Two"])


def test_more_tabs_than_the_browser_has_connections_all_follow_and_can_stop(visit, server, gate):
    prompt = script("Before", gate.step, " after", ["sleep", 600])
    tabs = [visit(f"{server.url}/#{server.prompt(prompt)['session_id']}") for _ in range(8)]
    for tab in tabs:
        expect(tab.text).to_have_text("Before")
    gate.open()
    for tab in reversed(tabs):
        expect(tab.text).to_have_text("Before after")
        tab.button("Stop").click()
        expect(tab.answer.locator("footer")).to_contain_text("Stopped")


def test_a_tab_in_the_background_gives_up_its_connection_and_still_learns_of_an_approval(tab, gate):
    tab.send(script("Before", gate.step, ["approve", "c1"]))
    expect(tab.text).to_have_text("Before")
    with tab.page.expect_event("requestfailed", lambda request: "/stream/" in request.url):
        # Under Playwright every tab is in front.
        tab.page.evaluate("() => void Object.defineProperty(document, 'hidden', { value: true })")
    gate.open()
    expect(tab.page).to_have_title(re.compile("^Waiting for you"))
    tab.button("Deny").click()
    expect(tab.text).to_have_text(["Before", "refused"])


def test_a_dropped_connection_is_shown_and_then_made_good(visit, cable, gate, halves):
    prompt, half, whole = halves
    tab = visit(cable.url)
    tab.send(prompt)
    expect(tab.text).to_have_text(half)
    cable.unplug()
    expect(tab.connection).to_have_text("Reconnecting…")
    gate.open()
    cable.plug()
    tab.wait_for_the_end()
    expect(tab.text).to_have_text(whole)
    expect(tab.connection).to_have_text("Connected")


def test_a_prompt_whose_reply_was_lost_is_kept_and_runs_once(tab, server):
    accepted = []

    def lose_the_reply(route):
        key = {"Idempotency-Key": route.request.headers["idempotency-key"]}
        accepted.append(server.post("/api/chat/prompt", route.request.post_data_json, headers=key).json())
        route.abort()

    tab.page.route("**/api/chat/prompt", lose_the_reply, times=1)
    tab.send("Only once")
    expect(tab.page.get_by_role("alert")).to_contain_text("The server cannot be reached")
    expect(tab.box).to_have_value("Only once")
    tab.button("Retry").click()
    tab.wait_for_the_end()
    expect(tab.page.locator("article")).to_have_text(["Only once", "Only once"])
    assert tab.session_id == accepted[0]["session_id"]
    assert len(server.history(tab.session_id)) == 2


def test_a_restart_lets_the_answer_finish(serve, visit, gate, halves):
    prompt, half, whole = halves
    server = serve(drain_seconds=60)
    tab = visit(server.url)
    tab.send(prompt)
    expect(tab.text).to_have_text(half)
    server.process.send_signal(signal.SIGTERM)
    wait_for(lambda: "Handling signal: term" in server.log)
    gate.open()
    server.wait()
    server.launch()
    tab.wait_for_the_end()
    tab.ask("Again")
    expect(tab.page.locator("article")).to_have_text([prompt, whole, "Again", "Again"])


def test_a_crash_keeps_the_text_and_offers_retry(serve, visit, gate, halves):
    prompt, half, whole = halves
    server = serve(lease_seconds=2)
    tab = visit(server.url)
    tab.send(prompt)
    expect(tab.text).to_have_text(half)
    server.kill()
    expect(tab.connection).to_have_text("Reconnecting…")
    server.launch()
    expect(tab.answer.get_by_role("alert")).to_be_visible()
    gate.open()
    tab.button("Retry").click()
    expect(tab.answers.locator(".prose")).to_have_text([half, whole])


@pytest.fixture
def cut_off(profile, server, cable, halves):
    """Starts an EventSource client, and unplugs it mid-answer. Returns its page and the ids."""

    def start(*, close_on_drop):
        prompt, half, _ = halves
        page = profile().new_page()
        page.goto(f"{cable.url}/health")
        ids = server.prompt(prompt)
        page.evaluate(EVENT_SOURCE_CLIENT, [ids["stream_id"], close_on_drop])
        page.wait_for_function("half => seen.text === half", arg=half)
        cable.unplug()
        page.wait_for_function("() => seen.drops || seen.ending")
        return page, ids

    return start


def outcome(page):
    page.wait_for_function("() => seen.ending")
    return page.evaluate("[seen.text, seen.sessions, seen.ending]")


def test_a_native_event_source_survives_a_dropped_connection(cut_off, server, cable, gate, halves):
    *_, whole = halves
    page, ids = cut_off(close_on_drop=False)
    gate.open()
    wait_for(lambda: len(server.history(ids["session_id"])) == 2)
    cable.plug()
    assert outcome(page) == [whole, 1, "done"]


def test_an_event_source_that_closes_on_a_drop_reopens_to_done(cut_off, server, cable, gate, halves):
    _, half, whole = halves
    page, ids = cut_off(close_on_drop=True)
    assert outcome(page) == [half, 1, "error"]
    cable.plug()
    page.evaluate(EVENT_SOURCE_CLIENT, [ids["stream_id"], True])
    gate.open()
    assert outcome(page) == ["", 1, "done"]
    assert server.history(ids["session_id"])[-1] == ("assistant", whole)
