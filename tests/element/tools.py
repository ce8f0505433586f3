"""The tool of the test host's agent `clerk`."""

from typing import Any

from turnwire import Refused


def refund(order: int, details: Any = None) -> str:
    """Refund an order."""
    if not order:
        raise Refused("There is no such order.")
    return f"Refunded {order}"
