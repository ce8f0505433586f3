"""The `turnwire` command."""

import click

from .keys import keys
from .serve import serve


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="turnwire")
def main() -> None:
    """AI agents behind a streaming HTTP API."""


main.add_command(serve)
main.add_command(keys)
