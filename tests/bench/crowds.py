"""The rows in which thousands of turns come at once: from their clients, or from a worker that was killed."""

import asyncio
import time
from contextlib import asynccontextmanager, closing

from tests.bench import loads
from tests.bench.client import Client
from tests.bench.figures import Figure
from tests.bench.gateway import Answer, text_of
from tests.support.postgres import Postgres
from turnwire import store

CROWD = 2000
PROBE_SECONDS = 0.1
#: How many turns are started beforehand, to be stopped one after another while the crowd arrives.
STOPS = 50


async def crowd(rig):
    count = rig.scaled(CROWD)
    for name, database in _databases(rig):
        server = rig.turnwire(name, **database)
        await loads.short_turns(rig, server, rig.scaled(100))
        [found] = await rig.alternate(lambda server: _arrive(rig, server, count), server)
        load = f"{count:,} streams opened at once ({name})"
        yield Figure(f"{load}: slowest `/health`", "ms", found["health"], at_most=1000)
        yield Figure(f"{load}: slowest Stop, until its `done`", "ms", found["stop"], at_most=1000)
        yield Figure(f"{load}: time until all have their first delta", "s", found["all"])

        limited = rig.turnwire(name, max_streams=count // 2, **database)
        excess = await _admitted(rig, limited, count) - count // 2
        yield Figure(f"{load}: streams beyond `max_streams`", "", [excess], at_most=0)


async def _arrive(rig, server, count):
    gate = asyncio.Event()
    victims = await loads.held_turns(rig, server, rig.scaled(STOPS), asyncio.Event())

    async def stop():
        if victims:
            ids, reply = victims.pop()
            with await Client.connect(server) as client:
                await client.json("/api/chat/abort", {"stream_id": ids["stream_id"], "cancel": True})
            assert (await reply.ended).only("done")[1]["finish_reason"] == "cancelled"

    began = time.perf_counter()
    async with _probing(stop) as stops, _probing(lambda: _check_health(server)) as checks:
        held = await loads.held_turns(rig, server, count, gate, at_a_time=count)
        seconds = time.perf_counter() - began
        gate.set()  # so that they also end at once
        await asyncio.gather(*(reply.ended for _, reply in held))
    for _, reply in held:
        reply.arrivals(2)
    while victims:
        await stop()
    return {"health": max(checks), "stop": max(stops), "all": seconds}


async def _admitted(rig, server, count):
    """How many of the viewers of `count` turns get a stream, if all ask at once."""
    gate = asyncio.Event()
    with await Client.connect(server) as client:
        turns = [await client.prompt(rig.gateway.prompt_for(Answer(1, gate=gate))) for _ in range(count)]
    clients = await asyncio.gather(*(Client.connect(server) for _ in turns))
    replies = [client.watch_again(ids) for client, ids in zip(clients, turns, strict=True)]
    while not all(reply.status for reply in replies):
        await asyncio.sleep(0.01)
    gate.set()
    for client, reply in zip(clients, replies, strict=True):
        with client:
            await reply.ended
    assert {reply.status for reply in replies} == {200, 503}
    return len([reply.arrivals(1) for reply in replies if reply.status == 200])


async def crash(rig):
    count = rig.scaled(CROWD)
    for name, database in _databases(rig):
        for on_interrupt, outcome in ("end", "ended"), ("continue", "carried on"):
            agent = rig.gateway.as_model | {"on_interrupt": on_interrupt}
            servers = [rig.turnwire(name, agents={"a": agent}, agent_name="a", **database) for _ in range(2)]
            seconds, health = await _recover(rig, *servers, count, continues=on_interrupt == "continue")
            load = f"A worker with {count:,} turns is killed ({name}), and they are {outcome}"
            yield Figure(f"{load}: time for all", "s", [seconds], at_most=15)
            yield Figure(f"{load}: slowest `/health` on the other worker", "ms", [health])


async def _recover(rig, doomed, survivor, count, *, continues):
    held = await loads.held_turns(rig, doomed, count, asyncio.Event())
    for _, reply in held:
        reply.ended.cancel()
    gateway, asked = rig.gateway, rig.gateway.requests
    gateway.otherwise = Answer(0, gate=asyncio.Event())
    url = survivor.settings.get("database_url", f"sqlite:///{survivor.database}")

    with closing(store.connect(url)) as db:
        began = time.perf_counter()
        doomed.kill()
        async with _probing(lambda: _check_health(survivor)) as checks:
            while gateway.requests < asked + count if continues else store.turns.count_live(db):
                await asyncio.sleep(PROBE_SECONDS)
        seconds = time.perf_counter() - began

    gateway.otherwise.gate.set()
    with await Client.connect(survivor) as client:
        for ids, _ in held:
            reply = await client.watch_again(ids).ended
            assert reply.only("text-delta")[1]["text"] == text_of(0)
            assert reply.only("done" if continues else "agent-error")
    survivor.stop()
    return seconds, max(checks)


def _databases(rig):
    yield "SQLite", {}
    yield "PostgreSQL", {"database_url": rig.stack.enter_context(Postgres(fsync="on")).new_database()}


async def _check_health(server):
    with await Client.connect(server) as client:
        await client.json("/health")


@asynccontextmanager
async def _probing(probe):
    """Starts a probe several times a second, whether or not the last has ended. Yields how long each took."""
    seconds = []

    async def timed():
        began = time.perf_counter()
        await probe()
        seconds.append(time.perf_counter() - began)

    async def repeat():
        while True:
            probes.create_task(timed())
            await asyncio.sleep(PROBE_SECONDS)

    async with asyncio.TaskGroup() as probes:
        repeating = probes.create_task(repeat())
        await asyncio.sleep(0)
        yield seconds
        repeating.cancel()
