"""The `turnwire` command."""

import click

from .chat import chat
from .doctor import doctor
from .keys import keys
from .serve import serve
from .users import users


@click.group(
    commands=[serve, chat, doctor, keys, users], context_settings={"help_option_names": ["-h", "--help"]}
)
@click.version_option(package_name="turnwire")
def main() -> None:
    """AI agents behind a streaming HTTP API."""
