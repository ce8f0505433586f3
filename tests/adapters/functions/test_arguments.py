"""A function gets what the model meant, or is not called."""

import tracemalloc
from dataclasses import dataclass
from decimal import Decimal
from typing import Annotated, Any, Literal

import gevent
import pytest
from pydantic import AfterValidator, BaseModel, Field, RootModel, StrictFloat, StrictInt, model_validator

from turnwire import Refused

ID = 2400000000000000123
HUGE = 2**70 + 1
AMOUNT = "12345678901234567.89"


class Line(BaseModel):
    order: int
    count: int = 1
    parts: list["Line"] = []


Capped = Annotated[int, AfterValidator(lambda euros: min(euros, 50))]


@dataclass
class Credit:
    euros: Capped


class Gift(BaseModel):
    euros: Capped = Field(validation_alias="amount")


class Renaming(BaseModel):
    euros: int

    @model_validator(mode="before")
    @classmethod
    def rename(cls, given):
        return {"euros": given["amount"]}


class All(BaseModel):
    kind: Literal["all"]
    of: list["Filter"]


class Some(BaseModel):
    kind: Literal["some"]
    of: list["Filter"]
    count: int = 1
    orders: list[int] = []


Filter = Annotated[All | Some, Field(discriminator="kind")]


class Tree(BaseModel):
    children: list["Tree"] = []
    parent: Any = None

    def model_post_init(self, context):
        for child in self.children:
            child.parent = self


@pytest.mark.parametrize(
    ("annotation", "written", "got"),
    [
        (int, ID, ID),
        (int, HUGE, HUGE),
        (int, -HUGE, -HUGE),
        (Any, [HUGE, 0.5, 5.97e24], [HUGE, 0.5, 5.97e24]),
        (dict, f'{{"id": {HUGE}}}', {"id": HUGE}),
        (Line, f'{{"order": {HUGE}}}', Line(order=HUGE)),
        (Decimal, AMOUNT, Decimal(AMOUNT)),
        (Decimal, "1.000000000000000001", Decimal("1.000000000000000001")),
        (list[Decimal | None], "[19.90]", [Decimal("19.90")]),
        (dict[Annotated[str, Field(pattern="^a")], Decimal], f'{{"a": {AMOUNT}}}', {"a": Decimal(AMOUNT)}),
        (float, "5.97e24", 5.97e24),
        (StrictFloat, "3.14159265358979323846", 3.141592653589793),
        (int, "7.0", 7),
        (StrictInt, f'"{ID}"', ID),
        (Literal[ID], f'"{ID}"', ID),
        (int | str, f'"{ID}"', str(ID)),
    ],
)
def test_a_number_reaches_the_function_with_all_its_digits(call, taking, annotation, written, got):
    assert call(taking(annotation), f'{{"value": {written}}}').told == repr(got)


@pytest.mark.parametrize(
    ("annotation", "written", "place"),
    [
        (int, "2.4e18", "value"),
        (int, f"-{ID}.0", "value"),
        (Any, f"[{ID}.0]", "value.0"),
        (Line, '{"order": 1, "parts": [{"order": 2.4e18}]}', "value.parts.0.order"),
    ],
)
def test_a_number_that_a_float_would_change_is_refused_unasked(call, taking, annotation, written, place):
    called = call(taking(annotation), f'{{"value": {written}}}')

    assert (called.result.failed, called.asked) == (True, [])
    assert called.told.startswith(f"Invalid arguments: {place}: ")
    assert "in quotes" in called.told


@pytest.mark.parametrize("written", ["1e999", "NaN", '"\\ud83d"', "[" * 300 + "]" * 300, "1e-" + "9" * 30])
def test_what_json_cannot_hold_fails_only_the_call(call, taking, written):
    assert "one JSON object" in call(taking(Any), f'{{"value": {written}}}').told


@pytest.mark.parametrize(
    ("annotation", "written", "shown"),
    [
        (int, ID, ID),
        (int, HUGE, str(HUGE)),
        (Decimal, AMOUNT, AMOUNT),
        (Decimal, "19.99", 19.99),
        (float, ID, 2.4e18),
        (int, "true", 1),
        (list[int], '"[1]"', [1]),
        (Line, '{"order": "1_0", "count": null}', {"order": 10}),
        (Capped, 80, 50),
        (Credit, '{"euros": 80}', {"euros": 50}),
        (Gift, '{"amount": 80}', {"amount": 50}),
        (RootModel[list[Capped]], "[80]", [50]),
        (dict[int, Capped], '{"7": 80}', {"7": 50}),
        (Line, '{"order": 1, "quantity": 5}', {"order": 1}),
        (Renaming, '{"amount": 80}', {"amount": 80}),
        (float, '"Infinity"', "Infinity"),
        (Annotated[int, AfterValidator(lambda order: Line(order=order, count=9))], 7, 7),
    ],
)
def test_the_user_is_asked_about_the_values_that_will_be_used(call, taking, annotation, written, shown):
    assert repr(call(taking(annotation), f'{{"value": {written}}}').asked) == repr([{"value": shown}])


@pytest.mark.parametrize("arguments", ["null", " null ", '{"value": null}', '"{}"'])
def test_null_means_the_default(call, taking, arguments):
    assert call(taking(int, 10), arguments).told == "10"


@pytest.mark.parametrize(
    ("annotation", "written", "got"),
    [
        (list[int], '"[1]"', [1]),
        (list[int] | None, f'"[{HUGE}]"', [HUGE]),
        (tuple[int, list[str]], '[1, "[\\"[2]\\"]"]', (1, ["[2]"])),
        (dict[str, list[int]], '{"a": "[1]"}', {"a": [1]}),
        (Line, '"{\\"order\\": 1, \\"count\\": null}"', Line(order=1)),
        (Filter, '{"kind": "some", "of": [], "count": null}', Some(kind="some", of=[])),
        (Filter, '{"kind": "some", "of": [], "orders": "[1]"}', Some(kind="some", of=[], orders=[1])),
        (int | None, '"null"', None),
        (int | None, "null", None),
        (str, '"[1]"', "[1]"),
        (str | None, '"null"', "null"),
        (str | list[int], '"[1]"', "[1]"),
        (Any, '"[1]"', "[1]"),
        (dict, '{"a": "[1]", "b": null}', {"a": "[1]", "b": None}),
    ],
)
def test_json_in_a_string_is_read_only_where_no_string_fits(call, taking, annotation, written, got):
    assert call(taking(annotation, "the default"), f'{{"value": {written}}}').told == repr(got)


@pytest.mark.parametrize(
    ("annotation", "arguments", "problem"),
    [
        (int, '{"value": null}', "value: Input should be a valid integer"),
        (list[int], '{"value": "[1"}', "value: Input should be a valid list"),
        (int, '{"value": 1, "other": null}', "other: Extra inputs are not permitted"),
        (int, "null", "value: Field required"),
    ],
)
def test_what_has_no_plain_meaning_is_still_refused(call, taking, annotation, arguments, problem):
    assert call(taking(annotation), arguments).told == f"Invalid arguments: {problem}"


@pytest.mark.parametrize(
    ("error", "told"),
    [
        (Exception("secret"), "described"),
        (TypeError("secret"), "described"),
        (SystemExit("secret"), "described"),
        (gevent.Timeout(), "described"),
        (Refused("Not your order"), "Not your order"),
        (ValueError("Not a weekday"), "Invalid arguments: value: Value error, Not a weekday"),
    ],
)
def test_a_validator_that_raises_fails_only_its_call(call, taking, error, told):
    def check(value):
        raise error

    tool = taking(Annotated[int, AfterValidator(check)])

    called = call(tool, '{"value": 1}', describe_error=lambda error: "described")

    assert (called.result.failed, called.told, called.asked) == (True, told, [])


def test_a_default_factory_that_raises_fails_only_its_call(call, taking):
    assert call(taking(int, Field(default_factory=lambda: 1 // 0))).told.startswith("ZeroDivisionError")


def test_the_cost_of_a_recursive_union_does_not_double_with_each_level(call, taking):
    def peak(depth):
        nested = '{"kind": "all", "of": [' * depth + "]}" * depth
        tracemalloc.start()
        try:
            assert not call(taking(Filter), f'{{"value": {nested}}}').result.failed
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(16) < peak(1) + 2**20


def test_an_argument_may_refer_to_itself_once_it_is_validated(call, taking):
    assert not call(taking(Tree), '{"value": {"children": [{}]}}').result.failed
