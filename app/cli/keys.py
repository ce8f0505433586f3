"""`turnwire keys`: works on the database itself, so a running server sees each change at once."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from datetime import datetime
from pathlib import Path

import click

from ..engine.users.keys import Keys
from ..engine.worker import open_store
from ..settings import Settings
from .options import config_option, has_local_mode, plain_errors, service_for, settings_for


@contextmanager
def _opened(config: Path | None) -> Iterator[tuple[Keys, Settings]]:
    with plain_errors(), closing(open_store(settings := settings_for(config))) as db:
        yield Keys(db), settings


@click.group()
def keys() -> None:
    """Create, list and revoke API keys."""


@keys.command()
@click.argument("name")
@click.option("--plan", type=click.Choice(["free", "pro", "ultra"], False), default="pro", show_default=True)
@click.option(
    "--rpm",
    type=click.IntRange(0, 10**9),
    default=60,
    show_default=True,
    help="Turns a minute; 0 for no limit.",
)
@click.option("--agent", "agents", multiple=True, help="Allow only this agent. May be repeated.")
@config_option
def create(name: str, plan: str, rpm: int, agents: tuple[str, ...], config: Path | None) -> None:
    """Print a new key for the user NAME. Keys of one name share their sessions."""
    with _opened(config) as (store, settings):
        known = service_for(settings).agents if agents else None
        allowed = [known.named_by("--agent", agent) for agent in agents] if known else []
        first = not store.exist() and has_local_mode(settings)
        click.echo(store.create(name, plan=plan, rpm=rpm, agents=allowed))
    ending = " Local mode is over: from now on every request needs a key." if first else ""
    click.echo(f"This key is shown only once.{ending}", err=True)


@keys.command("list")
@config_option
def list_keys(config: Path | None) -> None:
    """Show every key, by its first characters."""
    with _opened(config) as (store, settings):
        rows = [
            (
                *(key.id, key.name, key.plan, str(key.rpm or "-"), ",".join(key.agents) or "all"),
                f"{datetime.fromtimestamp(key.created_at / 1000):%Y-%m-%d %H:%M}",
                "revoked" if key.revoked_at else "active",
            )
            for key in store.all()
        ]
    if not rows:
        local = ", so the server is in local mode" if has_local_mode(settings) else ""
        click.echo(f"There are no keys{local}.", err=True)
        return
    table = [("ID", "NAME", "PLAN", "RPM", "AGENTS", "CREATED", "STATUS"), *rows]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for row in table:
        click.echo("  ".join(map(str.ljust, row, widths)).rstrip())


@keys.command()
@click.argument("which", metavar="ID_OR_NAME")
@config_option
def revoke(which: str, config: Path | None) -> None:
    """Revoke one key by its id or its full text, or all keys of a name."""
    with _opened(config) as (store, _):
        for key in store.revoke(which.strip()):
            click.echo(f"Revoked {key.id} ({key.name})")
