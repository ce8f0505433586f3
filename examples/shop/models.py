"""The shop's own tables. Turnwire keeps the conversations in a database of its own."""

from uuid import uuid4

from flask_login import UserMixin
from flask_sqlalchemy import SQLAlchemy
from sqlalchemy import ForeignKey
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column, relationship

from .base import app


class Model(DeclarativeBase):
    pass


db = SQLAlchemy(app, model_class=Model)


class Customer(UserMixin, Model):
    __tablename__ = "customers"

    # Conversations belong to this id, so it must never be reused, as SQLite's row numbers can be.
    id: Mapped[str] = mapped_column(primary_key=True, default=lambda: uuid4().hex)
    name: Mapped[str]
    email: Mapped[str] = mapped_column(unique=True)
    password_hash: Mapped[str]
    orders: Mapped[list["Order"]] = relationship(cascade="all, delete-orphan", order_by="Order.number")
    tickets: Mapped[list["Ticket"]] = relationship(cascade="all, delete-orphan")


class Order(Model):
    __tablename__ = "orders"

    number: Mapped[int] = mapped_column(primary_key=True)
    customer_id: Mapped[str] = mapped_column(ForeignKey("customers.id"), index=True)
    item: Mapped[str]
    cents: Mapped[int]
    #: One of shipped, late, lost, delivered and refunded.
    status: Mapped[str]
    note: Mapped[str | None]

    @property
    def price(self) -> str:
        return f"${self.cents / 100:.2f}"

    def as_dict(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in ("number", "item", "price", "status", "note")}


class Ticket(Model):
    """A conversation that the staff should follow up."""

    __tablename__ = "tickets"

    id: Mapped[str] = mapped_column(primary_key=True)
    customer_id: Mapped[str] = mapped_column(ForeignKey("customers.id"), index=True)
    problem: Mapped[str]
