"""What the model is told of a function that has run."""

import json
from dataclasses import dataclass
from datetime import date
from decimal import Decimal

import pytest
from pydantic import BaseModel, computed_field
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column

from turnwire import Refused
from turnwire.adapters.functions import results

PNG = b"\x89PNG"


class Base(DeclarativeBase): ...


class Order(Base):
    __tablename__ = "orders"
    id: Mapped[int] = mapped_column(primary_key=True)

    def __str__(self):
        return f"<Order {self.id}>"


class Parcel:
    def __repr__(self):
        return "<Parcel 7>"


class Money:
    def __str__(self):
        return "5 EUR"

    __repr__ = __str__


@dataclass
class Label:
    order: int
    image: bytes


class Photo(BaseModel):
    taken: date
    image: bytes


class Broken(BaseModel):
    @computed_field
    def total(self) -> int:
        raise OSError("secret")


def returning(value):
    def tool():
        return value

    return tool


@pytest.mark.parametrize(
    ("value", "shown", "kinds"),
    [
        (PNG, "[not shown: bytes]", "bytes"),
        ({"ids": iter([1]), "label": bytearray(PNG)}, {"ids": [1], "label": "[not shown: bytes]"}, "bytes"),
        ([Label(7, PNG)], [{"order": 7, "image": "[not shown: bytes]"}], "bytes"),
        (
            Photo(taken=date(2024, 1, 1), image=PNG),
            {"taken": "2024-01-01", "image": "[not shown: bytes]"},
            "bytes",
        ),
        (Order(id=7), "[not shown: Order]", "Order"),
        ([1, Parcel(), Order(id=7)], [1, "[not shown: Parcel]", "[not shown: Order]"], "Order, Parcel"),
    ],
)
def test_the_model_is_told_that_the_tool_ran_and_what_it_cannot_be_shown(call, value, shown, kinds):
    called = call(returning(value))

    result, note = called.told.split("\n")
    assert (called.result.failed, json.loads(result)) == (False, shown)
    assert note == f"[The tool ran, but values of these types in its result cannot be shown: {kinds}]"


def circular():
    items = []
    items.append(items)
    return items


@pytest.mark.parametrize("value", [circular(), Broken()], ids=["circular", "raises"])
def test_a_result_that_cannot_be_encoded_at_all_is_no_failure(call, value, caplog):
    called = call(returning(value))

    assert (called.result.failed, called.told) == (False, "[The tool ran, but its result cannot be shown.]")
    assert "The tool tool" in caplog.text
    assert "secret" not in caplog.text


def test_numbers_and_text_keep_their_form(call, caplog):
    value = {1: 2**70 + 1, "sum": Decimal("0.10"), "price": Money(), "raw": b"text", "half": "\ud83d"}

    told = call(returning(value)).told

    assert told == '{"1":1180591620717411303425,"sum":"0.10","price":"5 EUR","raw":"text","half":"\ufffd"}'
    assert caplog.messages == []


@pytest.mark.parametrize("kind", [str, lambda text: [text], Refused, OSError])
def test_50_mb_of_result_or_failure_are_cut_for_the_model(call, kind):
    def tool():
        if isinstance(outcome := kind("é" * 25_000_000), Exception):
            raise outcome
        return outcome

    called = call(tool)

    assert 260_000 < len(called.told.encode()) <= 256 * 1024
    assert called.told.endswith("max_tool_result_bytes]")
    assert called.result.output == called.told


def test_the_complaint_about_a_calls_arguments_is_cut_too(call, taking):
    called = call(taking(list[int]), {"value": ["x"] * 100}, max_tool_result_bytes=1000)

    assert (called.told[:17], len(called.told)) == ("Invalid arguments", 1000)


def test_the_keys_and_the_values_of_a_dict_are_lists(call):
    orders = {7: "paid"}

    assert call(returning([orders.keys(), orders.values(), range(2)])).told == '[[7],["paid"],[0,1]]'


def test_other_turns_run_while_a_long_result_is_encoded(call, monkeypatch):
    pauses = []
    monkeypatch.setattr(results, "breathe", lambda: pauses.append(1), raising=False)

    call(returning([{"order": number} for number in range(50_000)]))

    assert len(pauses) >= 10
