"""The benchmark's rows. Each takes a `Rig`, checks every count, and yields its figures."""

import gc
import resource

import uvloop

from tests.bench import against_litellm, against_relay, crowds, databases, growth, parking, viewers, warmth
from tests.bench.rig import Rig

ROWS = {
    row.__name__: row
    for row in (
        against_relay.paced,
        against_relay.bursts,
        against_relay.neighbours,
        against_relay.turns,
        against_relay.replay,
        viewers.held,
        viewers.viewers,
        viewers.remote,
        growth.growth,
        warmth.warm,
        crowds.crowd,
        crowds.crash,
        against_litellm.litellm,
        parking.parking,
        warmth.sandbox,
        databases.database,
    )
}
OPEN_FILES = 12_000


def run(row, size, folder):
    async def figures():
        async with Rig.set_up(size, folder) as rig:
            return [figure async for figure in row(rig)]

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = OPEN_FILES if hard == resource.RLIM_INFINITY else min(OPEN_FILES, hard)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))
    gc.disable()  # a pause in this process would count as the server's delay
    try:
        return uvloop.run(figures())
    finally:
        gc.enable()
        resource.setrlimit(resource.RLIMIT_NOFILE, (soft, hard))
