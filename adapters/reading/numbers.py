"""JSON whose numbers are ids and amounts, and so must keep every digit.

In the values here, an `int` or a `Decimal` is exactly what was written, and a `float` may have been rounded.
"""

import json
from collections.abc import Callable
from decimal import Decimal
from typing import Any

import orjson

#: From here on, a double stands for several integers.
UNSAFE_INTEGER = 2**53
#: The integers that orjson reads and writes.
_64_BITS = range(-(2**63), 2**64)


def parse_exactly(text: str | bytes) -> Any:
    """Raises `ValueError` for anything that an event could not hold, such as NaN or half an emoji."""
    try:
        orjson.dumps(orjson.loads(text))  # orjson can parse deeper nesting than it can serialise
        return json.loads(text, parse_float=Decimal)
    except (orjson.JSONEncodeError, ArithmeticError) as error:
        raise ValueError(str(error)) from error


def from_doubles(value: Any) -> Any:
    """For JSON from a program that may hold every number as a double, as JavaScript does."""

    def convert(leaf: object) -> object:
        if not isinstance(leaf, int) or abs(leaf) < UNSAFE_INTEGER:
            return leaf
        # A double is printed in full, or by its shortest digits. Any other integer has never been one.
        return double if leaf in (double := float(leaf), Decimal(repr(double))) else leaf

    return _with_leaves(value, convert)


def storable(value: Any) -> Any:
    """For events. A number that orjson would change becomes a string of its digits."""
    return _for_orjson(
        value, lambda exact: float(exact) if exact == Decimal(repr(float(exact))) else str(exact)
    )


def sendable(value: Any) -> Any:
    """For `orjson.dumps`, which then keeps a fraction's digits, and quotes an integer past 64 bits."""
    return _for_orjson(value, lambda exact: orjson.Fragment(str(exact)))


def _for_orjson(value: object, convert_decimal: Callable[[Decimal], object]) -> object:
    def convert(leaf: object) -> object:
        if isinstance(leaf, Decimal):
            return convert_decimal(leaf)
        return str(leaf) if type(leaf) is int and leaf not in _64_BITS else leaf

    return _with_leaves(value, convert)


def _with_leaves(value: object, convert: Callable[[object], object]) -> object:
    match value:
        case dict():
            return {key: _with_leaves(item, convert) for key, item in value.items()}
        case list():
            return [_with_leaves(item, convert) for item in value]
        case _:
            return convert(value)
