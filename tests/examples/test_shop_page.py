"""The chat element on the shop's page, in Chromium."""

import re

import pytest
from playwright.sync_api import expect

from tests.examples.shop import COMMANDS, MONTHLY_TOKENS, PASSWORD, Shop
from tests.support import runtimes
from tests.support.files import png
from tests.support.mock_model import Call, MockModel, Pause, Tokens
from tests.support.tab import Tab

MARKUP = "<img src=x onerror=crash()>"


@pytest.fixture(scope="module")
def model():
    with MockModel() as model:
        yield model


@pytest.fixture(scope="module")
def shop(model, tmp_path_factory):
    folder = tmp_path_factory.mktemp("shop")
    shop = Shop(folder, COMMANDS["gunicorn"], runtimes.openai(model, folder))
    shop.flask("init")
    with shop:
        yield shop


@pytest.fixture
def ada(shop):
    return shop.new_customer("Ada")


@pytest.fixture
def tab(profile, shop, ada):
    tab = Tab(profile(), shop.site)
    sign_in(tab, ada)
    return tab


def sign_in(tab, customer):
    tab.page.get_by_label("Email").fill(customer.email)
    tab.page.get_by_label("Password").fill(PASSWORD)
    tab.button("Sign in").click()
    expect(tab.page.get_by_text("Hello! Ask me about your orders")).to_be_visible()


def test_a_lookup_is_told_in_the_shops_words(tab, model, ada):
    ada.buy("Oolong")
    model.reply(Call("my_orders", {}))
    model.reply("Your **oolong** came.")
    tab.ask("Where is my tea?")

    for _ in ("live", "stored"):
        expect(tab.text.locator("strong")).to_have_text("oolong")
        expect(tab.answer).to_have_text("Looking up your ordersYour oolong came.")
        tab.page.reload()
    assert "Oolong" in model.requests[-1].text


def test_a_refund_is_refused_and_then_approved_after_a_reload(tab, model, shop, ada):
    number = ada.buy("Teapot")
    model.reply(Call("refund", {"number": number}))
    model.reply("Left as it is.")
    tab.send("Refund the teapot")
    tab.button("No").click()
    expect(tab.text).to_have_text("Left as it is.")
    assert shop.order(number) == ("delivered", None)

    model.reply(Call("refund", {"number": number}))
    model.reply("Refunded.")
    tab.send("Do refund it")
    expect(tab.page.get_by_role("form", name=f"Refund order {number}?")).to_be_visible()
    tab.page.reload()
    tab.button("Yes, go ahead").click()
    expect(tab.text).to_have_text("Refunded.")
    expect(tab.page.get_by_role("row", name=str(number))).to_contain_text("refunded")


def test_a_photo_alone_reaches_the_model_and_is_there_after_a_reload(tab, model):
    model.reply("What a crack.")
    tab.attach("crack.png", png())
    tab.button("Send").click()
    expect(tab.text).to_have_text("What a crack.")
    assert model.requests[-1].files == [png()]

    tab.page.reload()
    expect(tab.prompts.get_by_role("img", name="crack.png")).to_have_js_property("width", 16)


def test_an_answer_goes_on_after_a_reload_until_it_is_stopped(tab, model):
    model.reply(MARKUP, pause := Pause(), " and more", Pause())
    tab.send(MARKUP)
    expect(tab.page.locator("article")).to_have_text([MARKUP, MARKUP])
    tab.page.reload()
    pause.release()
    expect(tab.text).to_have_text(f"{MARKUP} and more")
    tab.button("Stop").click()
    expect(tab.answer).to_have_text(f"{MARKUP} and moreStopped")
    assert model.requests[-1].hung_up.wait(10)


def test_a_draft_outlasts_a_sign_in_that_expires_and_the_next_customer_sees_nothing(tab, model, shop, ada):
    def expire_and_sign_in(customer):
        tab.box.focus()
        tab.page.context.clear_cookies()
        tab.page.keyboard.press("Enter")
        expect(tab.page.get_by_text("You are signed out. Sign in to go on.")).to_be_visible()
        expect(tab.page.locator("article")).to_have_count(0)
        expect(tab.page.locator("textarea")).to_have_value("")
        tab.page.get_by_role("link", name="Sign in").click()
        sign_in(tab, customer)

    model.reply("For Ada")
    tab.ask("From Ada")
    tab.box.fill("Unsent")
    expire_and_sign_in(ada)
    expect(tab.text).to_have_text("For Ada")
    expect(tab.box).to_have_value("Unsent")

    expire_and_sign_in(shop.new_customer("Ben"))
    expect(tab.box).to_have_value("")
    model.reply("For Ben")
    tab.ask("From Ben")
    expect(tab.page.locator("article")).to_have_text(["From Ben", "For Ben"])


def leave_traces(tab, ada):
    ada.buy("Private teapot")
    tab.page.reload()
    tab.attach("private.png", png())
    expect(tab.page.get_by_role("img", name="private.png")).to_be_visible()
    tab.box.fill("Private draft")


def expect_no_traces(tab):
    expect(tab.page.get_by_text("Private")).to_have_count(0)
    expect(tab.page.get_by_role("img", name="private.png")).to_have_count(0)
    assert "Private" not in str(tab.page.locator("textarea").evaluate_all("all => all.map(it => it.value)"))


def test_back_after_signing_out_shows_nothing_of_the_last_customer(tab, shop, ada):
    leave_traces(tab, ada)
    tab.button("Sign out").click()
    expect(tab.button("Sign in")).to_be_visible()

    tab.page.go_back()

    expect(tab.button("Sign in")).to_be_visible()
    expect_no_traces(tab)
    assert "Private" not in tab.page.evaluate("JSON.stringify(sessionStorage)")


def test_a_browser_that_caches_the_page_despite_its_headers_shows_nothing_of_it_either(tab, shop, ada):
    def without_cache_headers(route):
        response = route.fetch(max_redirects=0)
        ignored = ("cache-control", "clear-site-data")
        route.fulfill(
            response=response, headers={k: v for k, v in response.headers.items() if k not in ignored}
        )

    tab.page.route(re.compile(f"^{shop.site}/(sign-out)?$"), without_cache_headers)
    leave_traces(tab, ada)
    tab.button("Sign out").click()
    expect(tab.button("Sign in")).to_be_visible()

    with tab.page.expect_event("load"):
        assert "private" not in tab.go_back_to_the_cached_page().lower()

    expect(tab.button("Sign in")).to_be_visible()


def test_a_second_tab_shows_nothing_of_a_customer_who_has_signed_out(tab, shop, ada):
    leave_traces(tab, ada)

    Tab(tab.page.context, shop.site).button("Sign out").click()

    expect(tab.button("Sign in")).to_be_visible()
    expect_no_traces(tab)


@pytest.mark.parametrize("signs_out", [True, False])
def test_a_form_of_the_last_customers_page_does_not_delete_the_next_one(shop, ada, signs_out):
    ben, stale = shop.new_customer("Ben"), ada.csrf_token("/")
    if signs_out:
        ada.submit("/", "/sign-out")
    ben.headers = ada.headers  # the same browser
    ben.sign_in()

    assert ben.visit("/account/delete", "POST", data={"csrf_token": stale}).status_code == 400
    assert "Ben" in (page := ben.visit("/")).text
    assert page.headers["Cache-Control"] == "no-store"


def test_the_shops_refusal_and_a_spent_budget_are_put_plainly(tab, model):
    alert = tab.page.get_by_role("alert")
    tab.send("4242 4242 4242 4242")
    expect(alert).to_contain_text("That looks like a card number")

    model.reply("At length.", Tokens(input=MONTHLY_TOKENS))
    tab.ask("Tell me everything")
    expect(tab.page.locator("#budget")).to_contain_text("has used 9,")
    tab.send("One more thing")
    expect(alert).to_contain_text("You have reached your limit. You can write again from ")
    expect(alert).not_to_contain_text("token")
    expect(tab.box).to_have_value("One more thing")
