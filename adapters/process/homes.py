"""Starting a process in a user's own home."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from ..turn import Cancel
from ..workspace import Workspace
from .driver import TICK_SECONDS, Stopped


@contextmanager
def starting_alone(home: Path, cancel: Cancel) -> Iterator[None]:
    """Make the home, and keep its other processes from starting. Two that create one database both fail."""
    home.mkdir(mode=0o700, parents=True, exist_ok=True)
    with ExitStack() as stack:
        while True:
            with suppress(TimeoutError):
                stack.enter_context(Workspace(home).lock(".turnwire-start.lock", TICK_SECONDS))
                break
            if cancel.requested:
                raise Stopped
        yield
