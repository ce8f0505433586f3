"""`turnwire users`: what a user has used, and handing over, moving or removing what is kept of them."""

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
    """List the users, show one's usage, or export, move or erase their data.

    NAME is the name of the user's keys, or the id that the app's `authenticate` returns.
    """


def _sessions(count: int) -> str:
    return f"{count} session{'s' * (count != 1)}"


@users.command("list")
@config_option
def list_users(config: Path | None) -> None:
    """Print each name that anything is kept under, as JSON."""
    with _engine(config) as engine:
        everyone = engine.users()
    listed = [
        {
            "name": name,
            "sessions": sessions,
            "active_at": at and datetime.fromtimestamp(at // 1000, UTC).isoformat(),
        }
        for name, sessions, at in everyone
    ]
    click.echo(json.dumps(listed, indent=2))


@users.command()
@click.argument("old")
@click.option("--to", "new", required=True, metavar="NEW", help="The name that gets it all.")
@click.option(
    "--session", "session_ids", multiple=True, metavar="ID", help="Move only this session. Repeatable."
)
@config_option
def move(old: str, new: str, session_ids: tuple[str, ...], config: Path | None) -> None:
    """Move all that is kept under the name OLD to another, and merge it with what that one has."""
    with _engine(config) as engine:
        try:
            sessions = engine.move(old, new, session_ids, click.echo)
        except OSError as error:
            raise click.ClickException(
                f"A file could not be moved: {error}. Fix this, and move again"
            ) from error
    click.echo(f"Moved {_sessions(sessions)} from {old!r} to {new!r} in {engine.worker.db.name}")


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
@click.option("--everything", is_flag=True, help="Add what the user is not shown, such as the app's prompts.")
@config_option
def export(name: str, everything: bool, config: Path | None) -> None:
    """Print what is kept of the user, as JSON."""
    with _engine(config) as engine:
        click.echo(json.dumps(engine.export(name, everything=everything), indent=2))


@users.command()
@click.argument("name")
@config_option
def erase(name: str, config: Path | None) -> None:
    """Stop the user's turns, revoke their keys, and remove all that is kept of them. There is no undo."""
    with _engine(config) as engine:
        sessions = engine.erase(name)
    click.echo(f"Erased {name!r}, who had {_sessions(sessions)} in {engine.worker.db.name}")
