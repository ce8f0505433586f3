"""What the commands that read the server's settings have in common."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import click

from ..adapters import AgentError
from ..engine.errors import Refusal, StoreError
from ..settings import ConfigError, Settings
from ..settings_loader import FILE_NAME, config_file, load_settings
from ..web.service import Service

config_option = click.option(
    "--config",
    type=click.Path(dir_okay=False, path_type=Path),
    help="The TOML file of settings.  [default: ~/.turnwire/turnwire.toml]",
)


@contextmanager
def plain_errors() -> Iterator[None]:
    """Show the errors that carry a message for the operator without a traceback."""
    try:
        yield
    except (AgentError, ConfigError, StoreError, Refusal) as error:
        raise click.ClickException(str(error)) from error


def unread_file(config: Path | None) -> str | None:
    """A note on a settings file in the current folder, which users expect to be read."""
    here, used = Path(FILE_NAME), config_file(config)
    if os.access(here, os.R_OK) and not (used and used.resolve() == here.resolve()):
        return f"The {FILE_NAME} in this folder is not read. To use it, add --config {FILE_NAME}"
    return None


def app_service() -> Service | None:
    """The service of the app that `flask turnwire` was run for."""
    return click.get_current_context().find_object(Service)


def settings_for(config: Path | None) -> Settings:
    if (service := app_service()) is None:
        return load_settings(config)
    if config:
        raise click.UsageError("--config does not apply here, because the app has its own settings")
    return service.settings


def service_for(settings: Settings) -> Service:
    """Load the agents as gunicorn will, which finds an operator's tool modules in the current folder."""
    sys.path.append(str(Path.cwd()))
    return app_service() or Service(settings)


def has_local_mode(settings: Settings) -> bool:
    """Whether the server admits its own machine for as long as it has no key."""
    return not (settings.for_customers or ((service := app_service()) and service.authenticate))
