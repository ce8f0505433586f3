"""An approval's card shows what the tool will get."""

from playwright.sync_api import expect

from tests.support.mock_model import Call
from tests.support.tab import PHONE

ORDER = 2400000000000000123


def card_for(tab, model, **arguments):
    model.reset()
    model.reply(Call("refund", {"order": 1, **arguments}))
    tab.send("Refund it")
    expect(card := tab.page.locator("form.waiting")).to_be_visible()
    return card


def clerk(show, question="", **options):
    label = question and f'label-approve-refund="{question}"'
    return show(f'<turnwire-chat agent="clerk" {label}></turnwire-chat>', **options)


def test_a_number_keeps_all_its_digits_at_any_depth_live_and_in_the_history(either, model):
    tab, numbers = either("clerk"), [-9007199254740993, 18446744073709551615, 2.0]
    details = {"lines": [{"ids": numbers}], "deep": [[[[[[ORDER + 2]]]]]], "text": f'\\" {ORDER + 4}'}
    card = card_for(tab, model, order=ORDER, details=details)
    for number in (ORDER, ORDER + 2, ORDER + 4, *numbers):
        expect(card).to_contain_text(str(number))

    tab.button("Allow").click()
    tab.wait_for_the_end()
    assert f"Refunded {ORDER}" in model.requests[-1].text
    for _ in ("live", "stored"):
        call = tab.answer.locator("[data-state]")
        call.click()
        expect(call).to_contain_text(str(ORDER))
        tab.page.reload()


def test_no_character_of_a_name_or_a_value_is_invisible(either, model):
    unseen = "\u200b\u200c\u200d\u200e\u200f\u202e\u2066\u2028\u034f\u3164\ufe0f\u2800\U000e0041\r"
    details = {f"k{each}ey": f"10{each}01" for each in unseen}
    tab = either("clerk")
    card = card_for(tab, model, details=details)

    assert set(card.inner_text()) & set(unseen) == set()
    assert "1001" not in card.inner_text()
    tab.button("Allow").click()
    tab.wait_for_the_end()
    tab.answer.locator("[data-state]").click()
    assert set(tab.answer.inner_text()) & set(unseen) == set()


def test_joiners_stay_where_a_script_or_an_emoji_needs_them(show, model):
    words = "\u0645\u06cc\u200c\u0631\u0648\u0645 \U0001f469\u200d\U0001f4bb \u2764\ufe0f"
    expect(card_for(clerk(show), model, details=words)).to_contain_text(words)


def test_keys_that_are_data_and_values_that_are_blank_are_told_apart(show, model):
    details = {"ada_b@x.org": "", "SKU-1": " 7", "mcp__a__to": [], "post_code": None, "postCode": {}}
    card = card_for(clerk(show), model, details=details)

    expect(card.locator("dd dt")).to_have_text(list(details))
    assert card.locator("dd dd").all_text_contents() == ["“”", "“ 7”", "Empty", "\u2013", "Empty"]


def test_a_value_does_not_reorder_the_question_around_it(show, model):
    name = "\u05d3\u05e0\u05d4"
    card = card_for(clerk(show, "Pay {details} {order} euros?"), model, order=500, details=name)

    payee, amount = (card.get_by_text(each, exact=True).bounding_box() for each in (name, "500"))
    assert payee["x"] < amount["x"]


def test_a_value_that_is_nested_deeply_stays_on_the_screen(show, model):
    details = "the-payee"
    for _ in range(40):
        details = [details]
    card = card_for(clerk(show, **PHONE), model, details=details)

    box = card.get_by_text("the-payee").bounding_box()
    assert box["x"] + box["width"] < PHONE["viewport"]["width"]
