"""The shop as a newcomer starts it, and what is the same on every runtime."""

import pytest

from tests.examples.shop import COMMANDS, Customer, Shop
from tests.support.client import wait_for
from tests.support.files import png
from tests.support.server import ROOT

#: The test extra includes the shop's, and tests cannot reach the network to install it again.
MAKE_SHOP = ["make", "--directory", ROOT, "--assume-old=.venv/installed-shop", "shop"]

REPORT_TWICE = """
from shop import app, assistant
from turnwire import Answer
from turnwire.adapters import Usage

for user in {user!r}, {user!r}, "deleted":
    ids = dict(user=user, agent="support", session_id="support", stream_id=user)
    with app.app_context():
        assistant.open_ticket_on_failure(Answer(text="", outcome="failed", error="No", usage=Usage(), **ids))
"""


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    with Shop(tmp_path_factory.mktemp("shop"), MAKE_SHOP, fresh=True) as shop:
        yield shop


def signed_in(shop, name):
    customer = Customer(shop, f"{name}@example.com")
    assert customer.sign_in().status_code == 302
    return customer


def test_make_shop_looks_up_and_refunds_orders_with_no_model_account(shop):
    ada = signed_in(shop, "ada")

    assert "A stand-in answers here" in ada.visit("/").text
    assert "stand-in" in ada.turn("Hello").text
    assert "Order 1001, Cast-iron teapot ($48.00): **delivered**" in ada.turn("Where are my orders?").text
    assert "still on its way" in ada.turn_answering("Refund order 1002", True).text
    refund = ada.turn_answering("Refund order 1001", True)
    assert refund.text.startswith("Order 1001 is refunded")
    assert "estimated" not in refund.last.data["usage"]
    assert "left your order" in ada.turn_answering("Refund order 1003", False).text

    photo = ada.upload("teapot.png", png(size=(800, 800), compressed=False))
    assert 1500 < ada.turn("", attachments=[photo]).last.data["usage"]["input_tokens"] < 2500


def test_the_nightly_job_runs_on_the_stand_in(shop):
    shop.flask("nightly")

    assert "We are sorry" in signed_in(shop, "ada").visit("/").text
    ben = signed_in(shop, "ben")
    [(role, text)] = wait_for(lambda: ben.history("support"))
    assert (role, "parcel was lost" in text) == ("assistant", True)


def test_nothing_is_kept_in_the_home_folder(shop):
    signed_in(shop, "ben").turn("Hello")

    assert list(shop.home.iterdir()) == []


def test_each_instance_makes_its_own_secret_key_and_keeps_it(shop, tmp_path):
    key = (shop.instance / "config.py").read_text()
    other = Shop(tmp_path, COMMANDS["flask run"])
    other.close()

    shop.flask("init")
    other.flask("init")

    assert (shop.instance / "config.py").read_text() == key != (other.instance / "config.py").read_text()


def test_a_turn_that_is_reported_twice_opens_one_ticket_and_a_deleted_customer_gets_none(shop, tmp_path):
    user = Customer(shop, "ben@example.com").id
    script = f"import sys; sys.path.append({str(ROOT / 'examples')!r})" + REPORT_TWICE.format(user=user)
    (file := tmp_path / "report.py").write_text(script)

    done = shop.run(file)

    assert done.returncode == 0, done.stderr
    assert shop.sql("SELECT customer_id FROM tickets") == [(user,)]


@pytest.mark.parametrize("file", sorted(ROOT.glob("examples/shop/runtimes/*")), ids=lambda file: file.stem)
def test_each_runtime_file_is_accepted(tmp_path, file):
    shop = Shop(tmp_path, COMMANDS["flask run"])
    shop.close()
    shop.env |= {"SHOP_RUNTIME": str(file), "OPENCODE_CONFIG_CONTENT": '{"model": "mock/model"}'}

    assert "/ai/api/chat/prompt" in shop.flask("routes").stdout
