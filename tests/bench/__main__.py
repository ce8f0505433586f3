"""`make bench`. docs/performance.md describes the method."""

import io
import sys
from contextlib import redirect_stdout
from pathlib import Path
from tempfile import TemporaryDirectory

import click

from tests.bench import figures, rig, rows


@click.command()
@click.argument("names", nargs=-1, type=click.Choice(list(rows.ROWS)))
@click.option("--quick", is_flag=True, help="A fifth of each load, in three rounds.")
def main(names, quick):
    """Run the rows named, or all, and print their figures as a Markdown table."""
    print(figures.HEADER, flush=True)
    for name in names or rows.ROWS:
        # Not in /tmp, which is often kept in memory: commits should meet a real disk.
        with TemporaryDirectory(prefix="turnwire-bench-", dir="/var/tmp") as folder:
            try:
                with redirect_stdout(io.StringIO()) as logs:
                    found = rows.run(rows.ROWS[name], rig.QUICK if quick else rig.FULL, Path(folder))
            except Exception:
                print(logs.getvalue(), file=sys.stderr)
                raise
        print(*found, sep="\n", flush=True)


if __name__ == "__main__":
    main()
