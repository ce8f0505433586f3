"""The servers under test, the gateway behind them, and their CPU clocks."""

import sys
import time
from collections import defaultdict
from contextlib import ExitStack, asynccontextmanager
from dataclasses import dataclass
from pathlib import Path

from tests.bench.gateway import Gateway
from tests.support.runtimes import GATEWAY_TOKEN
from tests.support.server import BIN, ROOT, Server

RELAY = [
    *(BIN / "uvicorn", "--app-dir", ROOT, "tests.bench.relay:app", "--port", "{port}"),
    *(
        "--loop=uvloop",
        "--http=httptools",
        "--no-access-log",
        "--no-proxy-headers",
        "--timeout-keep-alive=75",
    ),
]


@dataclass(frozen=True)
class Size:
    #: The share of each load that is run.
    scale: float
    rounds: int


FULL, QUICK, TINY = Size(1, 5), Size(0.2, 3), Size(0.01, 1)


@dataclass
class Rig:
    """What one row runs on."""

    size: Size
    folder: Path
    gateway: Gateway
    #: Closed when the row ends.
    stack: ExitStack

    @classmethod
    @asynccontextmanager
    async def set_up(cls, size, folder):
        async with Gateway() as gateway:
            with ExitStack() as stack:
                yield cls(size, folder, gateway, stack)

    def scaled(self, count):
        return max(2, round(count * self.size.scale))

    def turnwire(self, name="turnwire", **options):
        """Those of one name share a database."""
        return self._serve(name, **{"agent_name": "openclaw"} | options)

    def relay(self):
        return self._serve("relay", command=RELAY)

    async def alternate(self, load, *servers):
        """Run `load` on each server in turn. For each server: what it returned, by name and then by round.

        `cpu` covers the whole round, so it includes what a server puts off until the others run.
        """
        found = [defaultdict(list) for _ in servers]
        for _ in range(self.size.rounds):
            before = [cpu_seconds(server) for server in servers]
            results = [await load(server) or {} for server in servers]
            for server, start, result, samples in zip(servers, before, results, found, strict=True):
                for name, value in {"cpu": cpu_seconds(server) - start, **result}.items():
                    samples[name].append(value)
        return found

    def _serve(self, name, **options):
        env = {"OPENCLAW_API_URL": self.gateway.url, "OPENCLAW_GATEWAY_TOKEN": GATEWAY_TOKEN}
        return self.stack.enter_context(
            Server(self.folder / name, fresh=self.size is not TINY, env=env, **options)
        )


def cpu_seconds(server):
    """User and system time of all the server's processes and threads."""
    processes = [server.process, *server.workers]
    if sys.platform != "linux":
        return sum(sum(process.cpu_times()[:2]) for process in processes)
    # The id that clock_getcpuclockid(3) gives. psutil counts only in hundredths of a second.
    return sum(time.clock_gettime(~process.pid << 3 | 2) for process in processes)
