"""A host whose tools' validators use its app and its database, which has one connection."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from flask import Flask, current_app
from flask_sqlalchemy import SQLAlchemy
from pydantic import AfterValidator, Field
from sqlalchemy.orm import Mapped, mapped_column

from turnwire import Refused, Turnwire

db = SQLAlchemy()


class Order(db.Model):
    id: Mapped[int] = mapped_column(primary_key=True)
    status: Mapped[str]


def load(number):
    if number == 13:
        raise OSError("password=hunter2")
    if order := db.session.get(Order, number):
        return order
    raise Refused("You have no such order")


def refund(
    order: Annotated[int, AfterValidator(load)],
    status: str = Field(default_factory=lambda: current_app.config["REFUNDED"]),
) -> None:
    order.status = status
    db.session.commit()


@dataclass
class Parcel:
    order: Annotated[int, AfterValidator(load)]


def ship(parcel: Parcel) -> None:
    parcel.order.status = "shipped"
    db.session.commit()


def track(parcels: list[int]) -> list[int]:
    return parcels


def create_app():
    app = Flask(__name__)
    app.config |= {
        "REFUNDED": "refunded",
        "SQLALCHEMY_DATABASE_URI": f"sqlite:///{Path.cwd()}/shop.db",
        "SQLALCHEMY_ENGINE_OPTIONS": {"pool_size": 1, "max_overflow": 0, "pool_timeout": 2},
    }
    db.init_app(app)
    with app.app_context():
        db.create_all()
        db.session.add_all([Order(id=7, status="paid"), Order(id=9, status="paid")])
        db.session.commit()
    app.add_url_rule("/status/<int:order>", "status", lambda order: load(order).status)
    Turnwire(app, authenticate=lambda request: "ada")
    return app
