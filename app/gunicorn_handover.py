"""How the workers of a stopping server learn that it stops, and that a new server wants its address.

They go on listening while their turns run. A new server therefore makes a claim before it binds: it holds a
name among Linux's abstract sockets, which, like a port, belongs to one network namespace and leaves no file.
"""

import mmap
import os
import socket
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gunicorn.arbiter import Arbiter

#: One byte that the master shares with its workers. They get the same SIGTERM for a stop and for a reload.
_stopping: mmap.mmap | None = None


def prepare_handovers(arbiter: "Arbiter") -> None:
    """Claim this server's addresses from the last one, and arrange to tell the workers when it stops."""
    global _stopping
    _stopping = flag = mmap.mmap(-1, 1)
    claims, terminate = ExitStack(), arbiter.handle_term
    for address in arbiter.cfg.address:
        claims.enter_context(claim(address))
    os.register_at_fork(before=claims.close)  # gunicorn binds before it forks the first worker

    def tell_and_terminate() -> None:
        flag[0] = True
        terminate()

    if sys.platform == "linux":
        arbiter.handle_term = tell_and_terminate


def is_stopping() -> bool:
    """Never true without `prepare_handovers`, since the next such server would make no claim either."""
    return bool(_stopping and _stopping[0])


@contextmanager
def claim(address: Any) -> Iterator[None]:
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as holder:
        with suppress(OSError):  # another server has made the same claim, or this is not Linux
            holder.bind(_name(address))
        yield


def is_claimed(address: Any) -> bool:
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as probe, suppress(OSError):
        probe.connect(_name(address))
        return True
    return False


def _name(address: Any) -> str:
    """The host is left out, because 0.0.0.0 and 127.0.0.1 contend for the same port."""
    place = address[1] if isinstance(address, tuple) else address
    return f"\0turnwire claims {os.fsdecode(place) if isinstance(place, bytes) else place}"
