"""The rows with many open streams, and with viewers on other workers."""

import asyncio
import time
from functools import partial
from itertools import pairwise

from tests.bench import loads
from tests.bench.figures import Figure
from tests.bench.gateway import Answer
from tests.bench.rig import cpu_seconds
from tests.support.postgres import Postgres
from tests.support.server import GUNICORN

HEARTBEATS = 2


async def held(rig):
    count, heartbeat = rig.scaled(5000), 15 * rig.size.scale
    server, gate = rig.turnwire(heartbeat_seconds=heartbeat), asyncio.Event()
    [worker] = server.workers
    await loads.short_turns(rig, server, rig.scaled(100))
    before = worker.memory_info().rss

    replies = [reply for _, reply in await loads.held_turns(rig, server, count, gate)]
    cpu, began = cpu_seconds(server), time.perf_counter()
    for reply in replies:
        await reply.wait_for(b"heartbeat", HEARTBEATS)
    busy = (cpu_seconds(server) - cpu) / (time.perf_counter() - began)
    grown = worker.memory_info().rss - before
    gate.set()

    silences = []
    for reply in await asyncio.gather(*(reply.ended for reply in replies)):
        reply.arrivals(2)
        silences += [
            at - last for (last, _), (at, frame) in pairwise(reply.frames()) if frame.event == "heartbeat"
        ]
    load = f"{count:,} turns held open"
    yield Figure(f"{load}: memory per turn and its viewer", "KiB", [grown / count], at_most=50)
    yield Figure(f"{load}: share of a core while they wait", "%", [busy], at_most=3)
    yield Figure(f"{load}: the latest heartbeat is late by", "ms", [max(silences) - heartbeat], at_most=1000)


async def viewers(rig):
    count, deltas = rig.scaled(1000), rig.scaled(100)
    server = rig.turnwire(command=[*GUNICORN[:-1], "tests.bench.counted:app"])

    async def load(server):
        answer = Answer(deltas, loads.RATE, asyncio.Event())
        ids = server.prompt(rig.gateway.prompt_for(answer))

        async def view(client):
            await (reply := client.watch_again(ids)).wait_for(b"session-created")
            return reply

        replies = await loads.opened(rig, server, count, view)
        cpu, rendered = cpu_seconds(server), server.get("/rendered").json()["deltas"]
        answer.gate.set()
        await asyncio.gather(*(reply.ended for reply in replies))
        return {
            "cpu": (cpu_seconds(server) - cpu) / (count * deltas),
            "renders": (server.get("/rendered").json()["deltas"] - rendered) / deltas,
            **loads.delays((answer, reply) for reply in replies),
        }

    [found] = await rig.alternate(load, server)
    load = f"One turn, {count:,} viewers"
    yield Figure(f"{load}: times that a delta is rendered", "", found["renders"], at_most=1)
    yield Figure(f"{load}: CPU per delta and viewer", "µs", found["cpu"])
    yield Figure(f"{load}: p99 delay", "ms", found["p99"])


async def remote(rig):
    turns, deltas = rig.scaled(20), rig.scaled(80)
    postgres = rig.stack.enter_context(Postgres(fsync="on"))
    places = {"worker (SQLite)": {}, "node (PostgreSQL)": {"database_url": postgres.new_database()}}
    for place, settings in places.items():
        owner, other = rig.turnwire(**settings), rig.turnwire(**settings)
        [found] = await rig.alternate(partial(loads.paced_turns, rig, owner, turns, deltas), other)
        load = f"{turns} turns viewed on another {place}"
        yield Figure(f"{load}: median delay", "ms", found["p50"])
        yield Figure(f"{load}: p99 delay", "ms", found["p99"], at_most=25)
