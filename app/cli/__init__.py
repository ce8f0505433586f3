"""The `turnwire` command, and `flask turnwire`, which has some of its commands for a host's app."""

import click

from ..web.service import Service
from .chat import chat
from .doctor import doctor
from .keys import keys
from .options import APP_SERVICE
from .serve import serve
from .users import users


@click.group(
    commands=[serve, chat, doctor, keys, users], context_settings={"help_option_names": ["-h", "--help"]}
)
@click.version_option(package_name="turnwire")
def main() -> None:
    """AI agents behind a streaming HTTP API."""


def commands_for(service: Service) -> click.Group:
    @click.group(commands=[doctor, keys, users])
    @click.pass_context
    def turnwire(context: click.Context) -> None:
        """Turnwire's commands, with this app's settings."""
        context.meta[APP_SERVICE] = service

    return turnwire
