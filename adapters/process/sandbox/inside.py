"""The first program in a sandbox. It opens the ports, hands them out, sets the limits and becomes the agent.

    python inside.py CHANNEL PORT,PORT PROCESSES MEMORY FILE_SIZE PROGRAM [ARGUMENT...]

A socket stays in the network that it was made in, so the server can listen there from outside.

Any Python 3 may run this, so it uses only the standard library.
"""

from __future__ import annotations

import os
import resource
import signal
import socket
import sys
from contextlib import suppress

LIMITS = resource.RLIMIT_NPROC, resource.RLIMIT_DATA, resource.RLIMIT_FSIZE


def hand_out_ports(channel: int, ports: list[int]) -> None:
    listeners = [socket.create_server(("127.0.0.1", port)) for port in ports]
    with socket.socket(fileno=channel) as server:
        socket.send_fds(server, [b"."], [listener.fileno() for listener in listeners])


def limit(kind: int, most: int) -> None:
    _, ceiling = resource.getrlimit(kind)
    most = most if ceiling == resource.RLIM_INFINITY else min(most, ceiling)
    resource.setrlimit(kind, (most, most))
    with suppress(OSError):  # a debugger could make the init run anything, unless AppArmor denies both
        resource.prlimit(1, kind, (most, most))


def main(channel: str, ports: str, *rest: str) -> None:
    hand_out_ports(int(channel), [int(port) for port in ports.split(",")])
    # Set outside, the limit on processes would count those of every sandbox together.
    for index, kind in enumerate(LIMITS):
        limit(kind, int(rest[index]))
    limit(resource.RLIMIT_CORE, 0)
    # When memory runs out, the kernel ends a sandbox's process before the server.
    with suppress(OSError), open("/proc/self/oom_score_adj", "w") as score:  # noqa: PTH123 (a slow import)
        score.write("1000")
    # An ignored signal stays ignored across exec. Python ignores the first two, and bubblewrap the third.
    for number in signal.SIGPIPE, signal.SIGXFSZ, signal.SIGTERM:
        signal.signal(number, signal.SIG_DFL)
    command = rest[len(LIMITS) :]
    try:
        os.execv(command[0], command)
    except OSError as error:
        print(f"{command[0]}: {error.strerror}", file=sys.stderr)
        sys.exit(127)


if __name__ == "__main__":
    main(*sys.argv[1:])
