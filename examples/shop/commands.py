"""The shop's `flask` commands: `init` for a new instance, and `nightly` for cron."""

import secrets

import click
from sqlalchemy import select
from werkzeug.security import generate_password_hash

from turnwire import Refused

from .assistant import ai
from .base import INSTANCE, app
from .models import Customer, Order, db


@app.cli.command()
def init() -> None:
    """Create the tables, two customers and a secret key, unless that has been done."""
    if (config := INSTANCE / "config.py").exists():
        return
    INSTANCE.chmod(0o700)
    db.create_all()
    orders = {
        "Ada": [
            Order(number=1001, item="Cast-iron teapot", cents=4800, status="delivered"),
            Order(number=1002, item="Sencha, 250 g", cents=1450, status="shipped"),
            Order(number=1003, item="Boston fern", cents=2200, status="late"),
        ],
        "Ben": [
            Order(number=1004, item="Copper kettle", cents=8900, status="delivered"),
            Order(number=1005, item="Two stoneware cups", cents=2600, status="lost"),
        ],
    }
    for name, theirs in orders.items():
        email, password_hash = f"{name.lower()}@example.com", generate_password_hash("teapot")
        db.session.add(Customer(name=name, email=email, password_hash=password_hash, orders=theirs))
    db.session.commit()
    config.write_text(f"SECRET_KEY = {secrets.token_hex()!r}\n")


@app.cli.command()
def nightly() -> None:
    """Tell customers about their late and lost orders, once for each order."""
    untold = select(Order).where(Order.status.in_(["late", "lost"]), Order.note.is_(None))
    for order in db.session.scalars(untold).all():
        try:
            order.note = apologise(order) if order.status == "late" else bring_up_in_chat(order)
        except Refused as refusal:  # such as a budget that is spent
            click.echo(f"Order {order.number}: {refusal}", err=True)
        db.session.commit()


def apologise(order: Order) -> str | None:
    prompt = f"Order {order.number} is late. Write a short apology to show beside it."
    answer = ai.ask(prompt, user=order.customer_id)
    return answer.text if answer.outcome == "completed" else None


def bring_up_in_chat(order: Order) -> str:
    prompt = f"Automatic notice: order {order.number} was lost in the post. Explain what can be done."
    ai.submit(prompt, user=order.customer_id, session_id="support")
    return "We have written to you in the chat."
