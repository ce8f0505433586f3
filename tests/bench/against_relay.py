"""The rows that put the same load on Turnwire and on the relay."""

import asyncio
import time

from tests.bench import loads
from tests.bench.client import Client
from tests.bench.figures import Figure, per


async def paced(rig):
    turns, deltas = rig.scaled(50), rig.scaled(200)
    ours, relay = await rig.alternate(
        lambda server: loads.paced_turns(rig, server, turns, deltas), rig.turnwire(), rig.relay()
    )
    load = f"{turns} turns at {loads.RATE} deltas/s"
    cpu = [per(turns * deltas, found["cpu"]) for found in (ours, relay)]
    yield Figure(f"{load}: CPU per delta", "µs", *cpu, at_most=0.9)
    yield Figure(f"{load}: median delay", "ms", ours["p50"], relay["p50"], at_most=1)
    yield Figure(f"{load}: p99 delay", "ms", ours["p99"], relay["p99"], at_most=1)


async def bursts(rig):
    turns, deltas = 10, rig.scaled(10_000)

    async def load(server):
        for _, reply in await asyncio.gather(*(loads.burst(rig, server, deltas) for _ in range(turns))):
            reply.arrivals(deltas)

    found = await rig.alternate(load, rig.turnwire(), rig.relay())
    cpu = [per(turns * deltas, samples["cpu"]) for samples in found]
    yield Figure(f"{turns} bursts of {deltas:,} deltas: CPU per delta", "µs", *cpu, at_most=0.33)


async def neighbours(rig):
    turns, deltas, flood = rig.scaled(10), rig.scaled(40), rig.scaled(10_000)

    async def load(server):
        calm, floods = asyncio.create_task(loads.paced_turns(rig, server, turns, deltas)), []
        while not calm.done():
            floods.append(await loads.burst(rig, server, flood))
        for _, reply in floods:
            reply.arrivals(flood)
        return calm.result()

    p99 = [found["p99"] for found in await rig.alternate(load, rig.turnwire(), rig.relay())]
    yield Figure(f"{turns} paced turns beside one that floods: p99 delay", "ms", *p99)


async def turns(rig):
    count = rig.scaled(500)
    found = await rig.alternate(
        lambda server: loads.short_turns(rig, server, count), rig.turnwire(), rig.relay()
    )
    cpu = [per(count, samples["cpu"]) for samples in found]
    yield Figure("One-delta turns, each a new session: CPU per turn", "ms", *cpu, at_most=1.5)


async def replay(rig):
    deltas = rig.scaled(100_000)
    turnwire, relay = rig.turnwire(), rig.relay()
    ids, _ = await loads.burst(rig, turnwire, deltas)

    async def load(server):
        began = time.perf_counter()
        if server is relay:
            _, reply = await loads.burst(rig, relay, deltas)
        else:
            with await Client.connect(turnwire) as client:
                reply = await client.watch_again(ids).ended
        return {"seconds": reply.arrivals(deltas)[-1] - began}

    seconds = [found["seconds"] for found in await rig.alternate(load, turnwire, relay)]
    yield Figure(f"Replay of a {deltas:,}-event turn: time", "ms", *seconds, "relay, live", at_most=0.1)
