"""Loads that several rows put on a server. Each checks every delta."""

import asyncio
import random

from tests.bench.client import Client
from tests.bench.figures import percentile
from tests.bench.gateway import Answer

RATE = 40
#: Paced turns begin at random moments within this time, so that their deltas are out of step.
RAMP_SECONDS = 1
#: How many connections are opened at a time, unless a row says otherwise.
OPENERS = 20


async def paced_turns(rig, server, turns, deltas, viewed_on=None):
    """Returns the delays from the gateway's write to the client's read."""

    async def turn(start):
        answer = Answer(deltas, RATE)
        await asyncio.sleep(start)
        with await Client.connect(server) as client:
            ids = await client.prompt(rig.gateway.prompt_for(answer))
            if viewed_on is None:
                return answer, await client.watch(ids).ended
        with await Client.connect(viewed_on) as client:
            return answer, await client.watch(ids).ended

    return delays(await asyncio.gather(*map(turn, ramp(rig, turns))))


def ramp(rig, turns):
    """The seconds after which each turn starts."""
    moments = random.Random(0)
    return [moments.uniform(0, RAMP_SECONDS * rig.size.scale) for _ in range(turns)]


def delays(answered):
    found = [
        arrived - sent
        for answer, reply in answered
        for sent, arrived in zip(answer.sent, reply.arrivals(answer.deltas), strict=True)
    ]
    return {"p50": percentile(found, 50), "p99": percentile(found, 99)}


async def burst(rig, server, deltas):
    """A turn whose deltas all come at once. Returns its ids, and its reply unchecked."""
    with await Client.connect(server) as client:
        ids = await client.prompt(rig.gateway.prompt_for(Answer(deltas)))
        return ids, await client.watch(ids).ended


async def short_turns(rig, server, turns, **fields):
    """One after another, of one delta each."""
    with await Client.connect(server) as client:
        replies = [await client.turn(rig.gateway.prompt_for(Answer(1)), **fields) for _ in range(turns)]
    for reply in replies:
        reply.arrivals(1)


async def opened(rig, server, count, open_stream, at_a_time=OPENERS):
    """What `open_stream` returns for each of `count` connections, which close when the row ends."""
    openers = asyncio.Semaphore(at_a_time)

    async def one():
        async with openers:
            return await open_stream(rig.stack.enter_context(await Client.connect(server)))

    return await asyncio.gather(*(one() for _ in range(count)))


async def held_turns(rig, server, count, gate, at_a_time=OPENERS):
    """The ids and replies of turns that have sent one delta. `gate` lets them send a second, and end."""

    async def hold(client):
        ids = await client.prompt(rig.gateway.prompt_for(Answer(2, gate=gate, early=1)))
        await (reply := client.watch(ids)).wait_for(b"text-delta")
        reply.ended.add_done_callback(lambda _: client.close())
        return ids, reply

    return await opened(rig, server, count, hold, at_a_time)
