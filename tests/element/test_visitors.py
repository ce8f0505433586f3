"""Two people at one browser: neither sees what is the other's, and no page acts as the wrong one."""

import re

import pytest
from playwright.sync_api import expect

from tests.support.client import Client, wait_for
from tests.support.files import png
from tests.support.mock_model import Call
from tests.support.scripted import script
from tests.support.tab import Tab, sign_in

PRIVATE = ("Private message", "Private draft", "private.png")


@pytest.fixture
def tab(show):
    tab = show()
    tab.ask("Private message")
    tab.page.reload()  # so that no request of the answer's is still under way
    expect(tab.text).to_have_text("Private message")
    tab.attach("private.png", png())
    expect(tab.page.get_by_role("img", name="private.png")).to_be_visible()
    tab.box.fill("Private draft")
    return tab


def private_things(tab):
    page = tab.page.locator("turnwire-chat").evaluate("chat => chat.shadowRoot.innerHTML")
    return tuple(each for each in PRIVATE if each in page)


def expect_state(tab, state):
    expect(tab.page.locator("turnwire-chat")).to_have_attribute("state", state)


def next_user(tab, host):
    return Client(host.url, headers={"Cookie": f"user={sign_in(tab.page.context, host.site)}"})


@pytest.mark.parametrize("who", ["nobody", "another", "the same"])
def test_back_shows_nothing_until_the_server_has_said_that_it_is_the_same_user(tab, host, who):
    tab.page.goto(f"{host.site}/?html=Elsewhere")
    if who == "nobody":
        tab.page.context.clear_cookies()
    elif who == "another":
        next_user(tab, host)

    assert "private" not in tab.go_back_to_the_cached_page().lower()

    expect_state(tab, "signed-out" if who == "nobody" else "ready")
    if who == "the same":
        wait_for(lambda: private_things(tab) == PRIVATE)
        tab.ask("It goes on")
    else:
        assert private_things(tab) == ()
    if who == "another":
        assert "Private" not in tab.page.evaluate("JSON.stringify(sessionStorage)")


def test_a_second_tab_empties_when_the_first_leaves_by_signing_out(tab, host):
    other = Tab(tab.page.context, tab.page.url)
    expect(other.text).to_have_text("Private message")
    tab.page.context.clear_cookies()
    other.page.goto(f"{host.url}/health")

    expect_state(tab, "signed-out")
    assert private_things(tab) == ()


def test_a_visitor_whom_the_host_forbids_sees_nothing_of_the_last_one(tab):
    tab.page.route("**/element/visitor", lambda route: route.fulfill(status=403))
    tab.page.locator("turnwire-chat").evaluate("chat => chat.refresh()")

    expect(tab.page.get_by_role("alert")).to_contain_text("The chat is not available")
    assert private_things(tab) == ()


def test_a_tab_that_comes_to_the_front_shows_nothing_until_it_knows_who_is_there(tab):
    tab.page.route("**/element/visitor", lambda route: None)  # it waits for the unroute
    tab.set_hidden(True)
    tab.set_hidden(False)
    for part in (tab.page.locator("textarea"), tab.page.get_by_text("Private message").first):
        expect(part).to_be_hidden()

    tab.page.unroute("**/element/visitor")
    expect(tab.text).to_be_visible()
    expect(tab.box).to_have_value("Private draft")
    expect(tab.box).to_be_focused()


@pytest.mark.parametrize("act", ["send", "upload", "delete"])
def test_a_stale_page_does_nothing_as_the_next_user_even_just_after_it_has_checked(tab, host, act):
    tag = tab.client.get("/element/visitor").json()
    tab.page.route("**/element/visitor", lambda route: route.fulfill(json=tag))
    ben = next_user(tab, host)
    ben.turn("Ben's", session_id="chat")

    with tab.page.expect_response(lambda it: "/api/" in it.url and it.request.method != "GET") as response:
        if act == "send":
            tab.button("Send").click()
        elif act == "upload":
            tab.attach("more.txt", b"Private")
        else:
            tab.button("Start over").click()
            tab.button("Delete").click()

    assert response.value.status == 412
    tab.page.unroute("**/element/visitor")
    expect(tab.page.locator("article")).to_have_text(["Ben's", "Ben's"])
    assert private_things(tab) == ()
    assert ben.history("chat") == [("user", "Ben's"), ("assistant", "Ben's")]


def test_a_stale_card_approves_nothing_and_leaves_with_the_draft(either, host, model):
    tab = either("clerk")
    model.reply(Call("refund", {"order": 1001}))
    tab.send("Private message")
    expect(tab.button("Allow")).to_be_enabled()
    tab.box.fill("Private draft")
    next_user(tab, host)

    tab.page.locator("form.waiting .primary").evaluate_all("buttons => buttons[0]?.click()")

    expect(tab.page.locator("article")).to_have_count(0)
    expect(tab.box).to_have_value("")
    assert [turn["needs_input"] for turn in tab.client.get("/api/chat/active").json()] == [True]


def test_a_message_that_met_an_expired_sign_in_is_hidden_and_comes_back_for_its_writer(either, host):
    tab = either("scripted")
    tab.ask(script("Private message"))
    tab.box.fill("Private draft")
    tab.page.context.clear_cookies()
    tab.page.keyboard.press("Enter")

    expect(tab.page.locator("article")).to_have_count(0)
    expect(tab.page.get_by_text(re.compile("signed out|Not signed in")).first).to_be_visible()
    expect(tab.page.locator("textarea")).to_have_value("")
    sign_in(tab.page.context, host.site, tab.user)
    tab.page.reload()
    expect(tab.box).to_have_value("Private draft")
