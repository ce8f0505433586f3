"""One press does one thing, though another button takes the place of the one that was pressed."""

import pytest
from playwright.sync_api import expect

from tests.support.mock_model import Call
from tests.support.scripted import script
from tests.support.tab import PHONE, middle


def two_cards(tab, model):
    model.reply(Call("refund", {"order": 1001}), Call("refund", {"order": 1002}))
    tab.send("Refund both")
    return [tab.page.locator("form.waiting", has_text=order) for order in ("1001", "1002")]


@pytest.mark.parametrize("decision", ["Allow", "Deny"])
def test_a_double_click_decides_one_card_however_slow_it_is(either, model, decision):
    tab = either("clerk")
    first, second = two_cards(tab, model)
    responses = tab.posts("respond")
    tab.button(decision).click()
    expect(second).to_be_visible()
    expect(tab.button(decision)).to_be_enabled()

    tab.page.mouse.move(*middle(tab.button(decision)))
    tab.page.mouse.down(click_count=2)
    tab.page.mouse.up(click_count=2)

    expect(tab.button(decision)).to_be_enabled()
    assert (first.count(), len(responses)) == (0, 1)
    tab.button(decision).click()
    tab.wait_for_the_end()
    assert len(responses) == 2


@pytest.mark.parametrize("device", [{}, PHONE], ids=["click", "tap"])
def test_a_press_on_a_card_that_has_only_just_appeared_decides_nothing(either, model, device):
    tab = either("clerk", **device)
    press = tab.page.touchscreen.tap if device else tab.page.mouse.click
    _, second = two_cards(tab, model)
    responses = tab.posts("respond")
    expect(tab.button("Allow")).to_be_enabled()
    with tab.time_stopped():
        press(*middle(tab.button("Allow")))
        expect(second).to_be_visible()
        for name in second.get_by_role("button").all_inner_texts():
            press(*middle(tab.button(name)))

    expect(tab.button("Allow")).to_be_enabled()
    assert len(responses) == 1


@pytest.mark.parametrize("key", ["Enter", "Space"])
def test_a_key_that_is_held_or_repeated_decides_one_card_and_leaves_the_draft_alone(either, model, key):
    tab = either("clerk")
    first, second = two_cards(tab, model)
    expect(first).to_be_visible()
    tab.box.fill("Draft")
    responses, prompts, keyboard = tab.posts("respond"), tab.posts("prompt"), tab.page.keyboard
    tab.button("Allow").focus()
    with tab.time_stopped():
        keyboard.press(key)
        expect(second).to_be_visible()
        keyboard.down(key)
    expect(tab.button("Allow")).to_be_enabled()
    keyboard.down(key)
    keyboard.up(key)

    expect(tab.box).to_have_value("Draft")
    assert (len(responses), prompts) == (1, [])


def test_a_double_click_on_send_does_not_stop_and_one_on_stop_does_not_stop_the_next_turn(either):
    tab = either("scripted")
    aborts, mouse = tab.posts("abort"), tab.page.mouse
    tab.ask("Earlier")
    tab.box.fill(script("One", ["sleep", 600]))
    place = middle(tab.button("Send"))
    with tab.time_stopped():
        mouse.dblclick(*place)
        mouse.click(*place)
    expect(tab.text).to_have_text("One")
    expect(tab.box).to_be_focused()
    assert aborts == []

    tab.send(script("Two", ["sleep", 600]))
    expect(tab.button("Take back")).to_be_visible()
    expect(tab.button("Stop")).to_be_enabled()
    with tab.time_stopped():
        mouse.click(*place)
        expect(tab.answers).to_have_count(3)
        mouse.click(*place)
    expect(tab.text).to_have_text("Two")
    assert len(aborts) == 1
