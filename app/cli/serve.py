"""`turnwire serve`: checks that a worker can start, prints how to begin, and executes gunicorn."""

import errno
import os
import socket
import sys
import time
from contextlib import closing
from pathlib import Path
from typing import NoReturn

import click

from ..adapters.registry import DEMO
from ..engine import checkup
from ..engine.agents import Agents
from ..engine.users.keys import Keys
from ..engine.worker import open_store
from ..gunicorn_handover import claim
from ..settings import Settings
from ..settings_loader import expanded, load_settings
from ..web.access import MAKE_A_KEY, is_loopback
from .doctor import readiness_table
from .options import config_option, plain_errors, service_for, unread_file

# Import `turnwire` before gunicorn adds the current folder to the path, where a clone of the same name could
# shadow it.
GUNICORN = "import turnwire, gunicorn.app.wsgiapp as server; server.run('gunicorn')"
#: How long a server that is stopping gets to give up the port.
HANDOVER_SECONDS = 3


@click.command()
@click.option("--host", help="The address to listen on.  [default: 127.0.0.1]")
@click.option("--port", type=click.IntRange(1, 65535), help="[default: 5002]")
@click.option("--workers", type=click.IntRange(1), help="Worker processes.  [default: 1]")
@config_option
def serve(config: Path | None, **flags: str | int | None) -> None:
    """Run the server."""
    if config:
        os.environ["TURNWIRE_CONFIG"] = str(expanded(config).absolute())
    if note := unread_file(config):
        click.secho(note, err=True, fg="yellow")
    with plain_errors():
        given = {name: value for name, value in flags.items() if value is not None}
        settings = load_settings(None, **given)
        os.environ.update({settings.variable(name): str(value) for name, value in given.items()})
        agents = service_for(settings).agents
        with closing(open_store(settings)) as db:
            keyed = Keys(db).exist()
    if settings.for_customers and not keyed:
        raise click.ClickException(
            f'With audience = "customers" there is no local mode, so a key is needed. {MAKE_A_KEY}'
        )
    if not (keyed or is_loopback(settings.host)):
        raise click.ClickException(
            f"Agents run shell commands, so listening on {settings.host} needs an API key. {MAKE_A_KEY}"
        )
    listener = _listen(settings)
    click.echo(_welcome(settings, agents, keyed))
    _become_gunicorn(listener)


def _listen(settings: Settings) -> socket.socket:
    """Listen before the welcome is printed, so that its URL accepts connections as soon as it is shown."""
    try:
        return _take_over(settings.host.strip("[]"), settings.port)
    except OSError as error:
        reason = str(error.strerror).partition(" (")[0]
        raise click.ClickException(
            f"Cannot listen on {settings.address}: {reason}. Choose another with --host and --port, or"
            f" {settings.variable('port')}"
        ) from error


def _take_over(host: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    deadline = time.monotonic() + HANDOVER_SECONDS
    with claim((host, port)):
        while True:
            try:
                return socket.create_server((host, port), family=family, backlog=2048)
            except OSError as error:
                if error.errno != errno.EADDRINUSE or time.monotonic() > deadline:
                    raise
            time.sleep(0.05)


def _welcome(settings: Settings, agents: Agents, keyed: bool) -> str:
    url = settings.url
    checks = checkup.check(agent for agent in agents if agent.settings.enabled)
    lines = ["", f"Turnwire is at {click.style(url, bold=True)}", "", *readiness_table(checks)]

    ready = [name for name, check in checks.items() if check.ready]
    if ready and "chat" in settings.protocols:
        agent = min(ready, key=lambda name: (name != agents.default, name == DEMO))
        proxied = any(os.environ.get(name) for name in ("http_proxy", "all_proxy", "ALL_PROXY"))
        curl = "curl -sN" + " -g" * ("[" in url) + " --noproxy '*'" * proxied
        key = ' -H "Authorization: Bearer $TURNWIRE_KEY"' * keyed
        prompt = f"""{curl}{key} {url}/api/chat/prompt -d '{{"text":"Hello","agent_name":"{agent}"}}'"""
        invitation = "With your key in TURNWIRE_KEY, try:" if keyed else "Try:"
        lines += ["", invitation, f"""  {curl} {url}/api/chat/stream/$({prompt} | cut -d'"' -f4)"""]
    return "\n".join([*lines, ""])


def _become_gunicorn(listener: socket.socket) -> NoReturn:
    """Start a fresh interpreter: the checks imported `ssl`, and gevent must patch before that import."""
    listener.set_inheritable(True)
    flags = ["--config=python:turnwire.gunicorn_conf", f"--bind=fd://{listener.fileno()}"]
    os.execv(sys.executable, [sys.executable, "-P", "-c", GUNICORN, *flags, "turnwire:create_app()"])
