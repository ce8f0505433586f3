"""The shop's assistant: what it can do, what it is told, and who may talk to it."""

import re

from flask_login import current_user

from turnwire import Answer, Refused, Turnwire
from turnwire.adapters import Turn, read_only

from .base import INSTANCE, app, csrf
from .models import Customer, Order, Ticket, db
from .runtime import RUNTIME


@read_only
def my_orders(turn: Turn) -> list[dict[str, object]]:
    """The customer's orders."""
    return [order.as_dict() for order in db.session.get_one(Customer, turn.user).orders]


def refund(number: int, turn: Turn) -> str:
    """Refund one of the customer's orders in full."""
    order = db.session.get(Order, number)
    if order is None or order.customer_id != turn.user:
        raise Refused(f"You have no order {number}.")
    if order.status in ("shipped", "late"):
        raise Refused(f"Order {number} is still on its way, so it cannot be refunded yet.")
    if order.status == "refunded":
        return f"Order {number} was already refunded."
    order.status, order.note = "refunded", None
    db.session.commit()
    return f"Order {number} is refunded: {order.price} is on its way back."


def instructions(turn: Turn) -> str:
    customer = db.session.get_one(Customer, turn.user)
    return f"You help {customer.name} with their orders at Fern & Kettle. Be brief."


ai = Turnwire(
    app,
    url_prefix="/ai",
    audience="customers",
    authenticate=lambda request: current_user.get_id(),
    agents={
        "support": {
            **RUNTIME,
            "greeting": "Hello! Ask me about your orders, or send a photo if something arrived broken.",
            "system_prompt": instructions,
            "tools": [my_orders, refund],
        }
    },
    user_tokens_per_month=app.config["MONTHLY_TOKENS"],
    home=INSTANCE / "turnwire",
)
csrf.exempt(Turnwire.view)  # Turnwire refuses requests from other sites itself


@ai.before_turn
def keep_card_numbers_out(user: str, agent: str, text: str) -> None:
    if re.search(r"\b\d{4}([ -]?\d{4}){3}\b", text):
        raise Refused("That looks like a card number. Please leave it out: we never need it.")


@ai.after_turn
def open_ticket_on_failure(answer: Answer) -> None:
    if answer.error and db.session.get(Customer, answer.user):
        # The hook may be called twice for a turn, so the turn's own id is the ticket's key.
        db.session.merge(Ticket(id=answer.stream_id, customer_id=answer.user, problem=answer.error))
        db.session.commit()
