"""`turnwire doctor`: what is ready, and how to fix what is not. It spends no model tokens."""

import os
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path

import click

from ..adapters import Readiness
from ..engine import checkup
from ..engine.projects import folders
from ..settings import ConfigError
from .options import app_service, config_option, has_local_mode, service_for, settings_for, unread_file
from .terminal import harmless


@click.command()
@config_option
@click.pass_context
def doctor(context: click.Context, config: Path | None) -> None:
    """Check the config, the store and each agent.

    The exit status is 1 if a check fails, unless it is of a built-in agent that you do not use.
    """
    if not app_service() and (note := unread_file(config)):
        click.secho(f"{note}\n", fg="yellow")
    try:
        settings = settings_for(config)
        agents = service_for(settings).agents
    except ConfigError as error:
        click.echo("\n".join(readiness_table({"config": Readiness(False, str(error))})))
        context.exit(1)
    source = "the app's" if app_service() else settings.file or "no file; the environment and the defaults"
    server = {
        "config": Readiness(True, str(source), f"Turnwire {version('turnwire')}"),
        "store": checkup.check_store(settings, has_local_mode=has_local_mode(settings)),
    }
    if any(folders.is_per_user(settings, agent) for agent in agents):
        server["users"] = _check_folder(folders.of_users(settings), "TURNWIRE_HOME")
    if not settings.for_customers:
        server["projects"] = _check_folder(settings.xo_projects_root, "XO_PROJECTS_ROOT")
    checks = checkup.check(agent for agent in agents if agent.settings.enabled)
    click.echo("\n".join([*readiness_table(server), "", "Agents", *readiness_table(checks)]))
    click.echo(
        f"\nA prompt that names no agent goes to {agents.default} ({settings.variable('agent_name')})."
    )
    used = [check for name, check in checks.items() if name == agents.default or name in settings.agents]
    context.exit(0 if all(check.ready for check in [*server.values(), *used]) else 1)


def readiness_table(checks: Mapping[str, Readiness]) -> list[str]:
    width = max(map(len, checks), default=0)
    lines = []
    for name, check in checks.items():
        state = click.style("ready    ", fg="green") if check.ready else click.style("not ready", fg="yellow")
        words = harmless(", ".join(filter(None, (check.version, check.detail))))
        lines.append(f"  {name:{width}}  {state}  {words}".replace("\n", "\n" + " " * (width + 15)).rstrip())
    return lines


def _check_folder(root: Path, variable: str) -> Readiness:
    nearest = next(path for path in (root, *root.parents) if os.path.lexists(path))
    if os.access(nearest, os.W_OK | os.X_OK) and nearest.is_dir():
        return Readiness(True, str(root))
    return Readiness(False, f"{nearest} is not a folder that this user may write to. Set {variable}.")
