"""`turnwire users`: what a user has used, and handing over or removing what is kept of them."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from datetime import UTC, datetime
from pathlib import Path

import click

from ..engine.engine import Engine
from .options import config_option, plain_errors, service_for, settings_for


@contextmanager
def _engine(config: Path | None) -> Iterator[Engine]:
    with plain_errors():
        yield service_for(settings_for(config)).any_engine


def _in_utc(text: str) -> datetime:
    try:
        moment = datetime.fromisoformat(text.strip())
    except ValueError:
        raise ValueError(f"expected a date such as 2026-01-31, or an ISO 8601 time, not {text!r}") from None
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)


@click.group()
def users() -> None:
    """Show a user's usage, export their data, or erase it.

    NAME is the name of the user's keys, or the id that the app's `authenticate` returns.
    """


@users.command()
@click.argument("name")
@click.option("--since", type=_in_utc, metavar="TIME", help="A date or an ISO 8601 time, by default in UTC.")
@config_option
def usage(name: str, since: datetime | None, config: Path | None) -> None:
    """Print the tokens that the user's turns have used, as JSON."""
    with _engine(config) as engine:
        used = engine.usage(name, int(since.timestamp() * 1000) if since else 0)
    figures = {"tokens": used.tokens, **asdict(used)}
    del figures["model"]
    click.echo(json.dumps(figures, indent=2))


@users.command()
@click.argument("name")
@config_option
def export(name: str, config: Path | None) -> None:
    """Print all that is kept of the user, as JSON."""
    with _engine(config) as engine:
        click.echo(json.dumps(engine.export(name), indent=2))


@users.command()
@click.argument("name")
@config_option
def erase(name: str, config: Path | None) -> None:
    """Stop the user's turns, revoke their keys, and remove all that is kept of them. There is no undo."""
    with _engine(config) as engine:
        sessions = engine.erase(name)
    had = f"{sessions} session{'s' * (sessions != 1)}"
    click.echo(f"Erased {name!r}, who had {had} in {engine.worker.db.name}")
