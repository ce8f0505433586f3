"""Functions in a Flask app that serves customers, behind gunicorn."""

import json

import pytest

from tests.customers.rig import Storefront, on_model
from tests.support.client import Client, wait_for
from tests.support.continuing import parked
from tests.support.mock_model import Call, MockModel
from tests.support.server import GUNICORN

SHOP = "tests.adapters.functions.shop"
METRICS_TOKEN = "a-token-for-the-metrics"


@pytest.fixture(scope="module")
def model():
    with MockModel() as model:
        yield model


@pytest.fixture(scope="module")
def shop(model, tmp_path_factory):
    tools = [f"{SHOP}:refund", f"{SHOP}:ship", f"{SHOP}:track"]
    agents = {"support": on_model(model, on_interrupt="continue") | {"tools": tools}}
    command = [*GUNICORN[:-1], f"{SHOP}:create_app()"]
    settings = {"park_seconds": 1, "metrics_token": METRICS_TOKEN}
    with Storefront(tmp_path_factory.mktemp("shop"), agents, command=command, **settings) as server:
        yield server


def test_a_validators_failure_is_as_secret_as_a_functions(shop, model):
    model.reply(Call("refund", {"order": 13}), Call("refund", {"order": 8}))

    stream = shop.turn("go")

    assert (stream.last.event, stream.text, stream.data("permission-request")) == ("done", "OK", [])
    failure, refusal = model.requests[-1].said("tool")
    assert (failure[:15], refusal) == ("The tool failed", "You have no such order")
    assert "You have no such order" in str(stream.frames)
    assert "hunter2" not in f"{stream.frames} {shop.messages(stream.session_id)} {failure}"


def test_validators_have_the_apps_context_and_an_approval_holds_none(shop, model):
    model.reply(Call("refund", {"order": 7}))
    stream = shop.start("go")
    request = stream.until("permission-request").data

    assert (request["arguments"], shop.get("/status/7").text) == ({"order": 7}, "paid")

    shop.respond(stream.ids, request["call_id"], True)
    stream.finish()
    assert shop.get("/status/7").text == "refunded"


def test_a_change_to_a_row_inside_a_dataclass_is_saved(shop, model):
    model.reply(Call("ship", {"parcel": {"order": 9}}))
    stream = shop.start("go")

    shop.respond(stream.ids, stream.until("permission-request").data["call_id"], True)

    stream.finish()
    assert shop.get("/status/9").text == "shipped"


def test_integers_stay_exact_in_the_journal_through_a_pause_and_in_history(shop, model):
    small, large = 2400000000000000123, 2**70 + 1
    shown = {"parcels": [small, str(large)]}
    model.reply(Call("track", {"parcels": [small, large]}))
    stream = shop.start("go")
    request = stream.until("permission-request").data
    wait_for(lambda: parked(Client(shop.url, METRICS_TOKEN)))

    shop.respond(stream.ids, request["call_id"], True)

    assert "resumed" in stream.finish().events
    assert model.requests[-1].said("tool") == [f"[{small},{large}]"]
    assert request["arguments"] == stream.data("tool-call")[0]["arguments"] == shown
    assert json.dumps(shown) in json.dumps(shop.messages(stream.session_id))
