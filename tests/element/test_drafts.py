"""A message stays with its writer until the server has it, whatever happens to the page meanwhile."""

import re

import pytest
from playwright.sync_api import expect

from tests.support.client import wait_for
from tests.support.files import png
from tests.support.tab import sign_in


@pytest.fixture
def tab(either):
    tab = either("scripted")
    tab.ask("Earlier")
    return tab


def send_without_a_reply(tab, text):
    """Returns the request, which has not reached the server."""
    held = []
    tab.page.route("**/api/chat/prompt", lambda route: held.append(route), times=1)
    tab.send(text)
    expect(tab.box).to_have_value("")
    wait_for(lambda: tab.page.evaluate("1") and held)  # Playwright calls handlers only during its own calls
    return held[0]


def test_a_reload_brings_back_the_messages_that_were_on_their_way(tab):
    tab.attach("photo.png", png())
    send_without_a_reply(tab, "First")
    tab.send("Second")
    tab.box.fill("Third")

    tab.page.reload()

    expect(tab.page.locator("article")).to_have_text(["Earlier", "Earlier"])
    expect(tab.box).to_have_value("First\n\nSecond\n\nThird")
    expect(tab.button("Remove photo.png")).to_be_visible()


def test_a_reload_does_not_bring_back_a_message_whose_reply_alone_was_on_its_way(tab):
    request = send_without_a_reply(tab, "Arrived")
    tab.box.fill("Unsent")
    assert request.fetch().ok

    tab.page.reload()

    expect(tab.prompts).to_have_text(["Earlier", "Arrived"])
    expect(tab.box).to_have_value("Unsent")


def test_a_reload_does_not_bring_back_a_message_that_was_accepted(tab):
    tab.ask("Later")

    tab.page.reload()

    expect(tab.prompts).to_have_text(["Earlier", "Later"])
    expect(tab.box).to_have_value("")


def test_a_message_outlasts_an_expired_sign_in_that_another_request_meets_first(tab, host):
    send_without_a_reply(tab, "On its way")
    tab.page.context.clear_cookies()
    tab.set_hidden(False)
    expect(tab.page.get_by_text(re.compile("signed out|Not signed in")).first).to_be_visible()

    sign_in(tab.page.context, host.site, tab.user)
    tab.page.reload()

    expect(tab.box).to_have_value("On its way")


def test_the_messages_behind_one_that_failed_return_with_it_in_order(tab):
    request = send_without_a_reply(tab, "First")
    tab.send("Second")

    request.abort()

    expect(tab.box).to_have_value("First\n\nSecond")
    tab.button("Retry").click()
    expect(tab.prompts).to_have_text(["Earlier", "First"])
    expect(tab.box).to_have_value("Second")


def test_a_message_that_failed_is_not_taken_for_the_same_words_before_it(tab):
    send_without_a_reply(tab, "Earlier").abort()
    expect(tab.box).to_have_value("Earlier")

    tab.page.reload()

    expect(tab.prompts).to_have_text(["Earlier"])
    expect(tab.box).to_have_value("Earlier")
