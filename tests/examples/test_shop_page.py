"""The shop's page in Chromium."""

from playwright.sync_api import expect

from tests.console.conftest import browser, profile  # noqa: F401
from tests.examples.shop import COMMANDS, MONTHLY_TOKENS, PASSWORD, Shop
from tests.support import runtimes
from tests.support.mock_model import Call, MockModel, Pause, Tokens

MARKUP = "<img src=x onerror=crash()>"


def test_a_customer_chats_reloads_stops_approves_and_runs_out_of_tokens(profile, tmp_path):  # noqa: F811
    with MockModel() as model:
        shop = Shop(tmp_path, COMMANDS["gunicorn"], runtimes.openai(model, tmp_path))
        shop.flask("init")
        with shop:
            page = profile().new_page()
            said = page.get_by_role("log").locator("p")

            def press(name):
                page.get_by_role("button", name=name, exact=True).click()

            def send(text):
                page.get_by_label("Message").fill(text)
                press("Send")

            page.goto(shop.site)
            page.get_by_label("Email").fill("ada@example.com")
            page.get_by_label("Password").fill(PASSWORD)
            press("Sign in")
            expect(page.locator("#budget")).to_contain_text("0 of 5,000 tokens")

            model.reply(MARKUP, pause := Pause(), " and more", Pause())
            send(MARKUP)
            expect(said).to_have_text([MARKUP, MARKUP])
            page.reload()
            pause.release()
            expect(said).to_have_text([MARKUP, f"{MARKUP} and more"])
            press("Stop")
            expect(page.get_by_role("log")).to_contain_text("Stopped")
            expect(said).to_have_text([MARKUP, f"{MARKUP} and more"])

            model.reply(Call("refund", {"number": 1001}))
            model.reply("Left as it is.")
            send("Refund the teapot")
            press("No")
            expect(said.last).to_have_text("Left as it is.")
            assert shop.order(1001) == ("delivered", None)

            model.reply(Call("refund", {"number": 1001}))
            model.reply("Refunded.", Tokens(input=MONTHLY_TOKENS))
            send("Do refund it")
            expect(said.last).to_contain_text("Refund order 1001?")
            page.reload()
            press("Yes, go ahead")
            expect(said.last).to_have_text("Refunded.")
            expect(page.get_by_role("row", name="1001")).to_contain_text("refunded")
            expect(page.locator("#budget")).to_contain_text("has used 5,")

            send("One more thing")
            expect(page.get_by_role("alert")).to_contain_text("You have used this month's 5,000 tokens")
            expect(page.get_by_label("Message")).to_have_value("One more thing")
