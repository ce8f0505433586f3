"""Loads that several rows put on a server. Each checks every delta."""

import asyncio
import random

from tests.bench.client import Client
from tests.bench.figures import percentile
from tests.bench.gateway import Answer

RATE = 40
#: Paced turns begin at random moments within this time, so that their deltas are out of step.
RAMP_SECONDS = 1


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

    moments = random.Random(0)
    starts = [moments.uniform(0, RAMP_SECONDS * rig.size.scale) for _ in range(turns)]
    return delays(await asyncio.gather(*map(turn, starts)))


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
