"""The row that asks what turns cost while they wait for an approval with no worker."""

import asyncio
import sqlite3
import time
from contextlib import closing

from tests.bench.client import Client
from tests.bench.figures import Figure, percentile
from tests.bench.rig import cpu_seconds
from tests.support import runtimes
from tests.support.client import wait_for
from tests.support.continuing import parked
from tests.support.mock_model import Call, MockModel
from tests.support.server import GUNICORN

#: The longer turns wait before they park, the more are in memory at once, and the higher its peak.
PARK_SECONDS = 1
#: A worker finds that a client has left when it writes a heartbeat. Until then, the stream takes memory.
HEARTBEAT_SECONDS = 0.5
PROMPTERS = 4
IDLE_SECONDS = 15


async def parking(rig):
    count, model = rig.scaled(10_000), rig.stack.enter_context(MockModel())
    server = _serve(rig, model)
    server.restart()  # a worker that has migrated the database is larger
    new = server.workers[0].memory_info().rss
    await _decide_all(server, await _park(server, rig.scaled(100)))  # so that lazy imports do not count
    before, stored = await _at_rest(rig, server), _database_bytes(server)

    turns = await _park(server, count)
    after, stored = await _at_rest(rig, server), _database_bytes(server) - stored
    server.restart()
    restarted = await _at_rest(rig, server)
    assert parked(server) == count
    delays = await _decide_all(server, turns[:: count // rig.scaled(200)])

    load = f"{count:,} parked turns"
    measure = f"{load}: memory of the worker that parked them"
    yield Figure(measure, "MiB", [after["memory"]], [before["memory"]], "before")
    measure = f"{load}: memory of a new worker after a restart"
    yield Figure(measure, "MiB", [restarted["memory"]], [new], "an empty database")
    # Memory that has grown by more than these blocks account for is the allocators' high-water mark.
    yield Figure(f"{load}: live Python blocks per turn", "", [(after["blocks"] - before["blocks"]) / count])
    yield Figure(f"{load}: more greenlets", "", [after["greenlets"] - before["greenlets"]], at_most=0)
    yield Figure(f"{load}: share of a core while they wait", "%", [after["busy"]], [before["busy"]], "before")
    yield Figure(f"{load}: database size per turn, with its session", "KiB", [stored / count])
    for event, seconds in delays.items():
        for name, percent in ("median", 50), ("p99", 99):
            yield Figure(f"{load}: {name} time from a yes to `{event}`", "ms", [percentile(seconds, percent)])


def _serve(rig, model):
    def reply(request):
        model.requests.clear()
        call = Call("write", {"path": str(rig.folder / "note"), "content": "Hello"})
        return ["Done."] if request.said("tool") else ["I will write that down.", call]

    model.always(reply)
    table = runtimes.openai(model, rig.folder).table | {"on_interrupt": "continue"}
    del table["api_key_env"]
    return rig.turnwire(
        command=[*GUNICORN[:-1], "tests.bench.inspected:app"],
        agent_name="agent",
        agents={"agent": table},
        park_seconds=PARK_SECONDS,
        heartbeat_seconds=HEARTBEAT_SECONDS,
        approval_seconds=24 * 3600,
    )


async def _park(server, count):
    """Returns each turn's ids, and its call's. Each stream is closed once it has shown the request."""
    numbers, turns = iter(range(count)), []

    async def prompt():
        for _ in numbers:
            with await Client.connect(server) as client:
                reply = client.watch(ids := await client.prompt("Write a note"))
                await reply.wait_for(b"permission-request")
                reply.ended.cancel()
            turns.append((ids, reply.only("tool-call")[1]["call_id"]))

    await asyncio.gather(*(prompt() for _ in range(PROMPTERS)))
    wait_for(lambda: parked(server) == count, 120, "every turn to park")
    return turns


async def _decide_all(server, turns):
    """Say yes to one turn after another, while its stream is open. Returns how long its next events took."""
    delays = {"resumed": [], "tool-result": []}
    for ids, call_id in turns:
        with await Client.connect(server) as viewer, await Client.connect(server) as client:
            await (reply := viewer.watch_again(ids)).wait_for(b"permission-request")
            began, yes = time.perf_counter(), {"call_id": call_id, "response": True}
            await client.json("/api/chat/respond", {"stream_id": ids["stream_id"], **yes})
            await reply.ended
        assert reply.only("done")[1]["finish_reason"] == "stop"
        for event, seconds in delays.items():
            seconds.append(reply.only(event)[0] - began)
    return delays


async def _at_rest(rig, server):
    [worker] = server.workers
    wait_for(lambda: not _open_streams(server), 120, "every stream to close")
    cpu, began = cpu_seconds(server), time.perf_counter()
    await asyncio.sleep(IDLE_SECONDS * rig.size.scale)
    busy = (cpu_seconds(server) - cpu) / (time.perf_counter() - began)
    return {"busy": busy, "memory": worker.memory_info().rss, **server.get("/alive").json()}


def _open_streams(server):
    lines = server.get("/metrics").text.splitlines()
    return next(float(line.split()[1]) for line in lines if line.startswith("turnwire_viewers"))


def _database_bytes(server):
    with closing(sqlite3.connect(server.database)) as db:
        pages, free, size = (
            db.execute(f"PRAGMA {name}").fetchone()[0]
            for name in ("page_count", "freelist_count", "page_size")
        )
    return (pages - free) * size
