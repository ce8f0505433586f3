"""The rows that time a real agent's first token, on a mock model: warm against cold, and in a sandbox."""

import time
from statistics import median

from tests.bench.figures import Figure
from tests.support import runtimes
from tests.support.mock_model import MockModel
from tests.support.server import IS_ROOT, SPARE_ACCOUNT

TITLES = {"claude_code": "Claude Code", "codex": "Codex", "opencode": "opencode"}
#: A new process is still busy for a while, which would slow its own next turn and the other server's.
SETTLING_SECONDS = 1.5


def first_token(server, session_id=None):
    began = time.perf_counter()
    stream = server.start("Hello", session_id=session_id)
    stream.until("text-delta")
    seconds = time.perf_counter() - began
    assert (stream.finish().text, stream.last.event) == ("OK", "done"), stream.frames
    return seconds, stream.session_id


async def warm(rig):
    runtime = runtimes.claude_code(rig.stack.enter_context(MockModel()), rig.folder / "claude")
    server = rig.turnwire(agent_name="claude", agents={"claude": runtime.table})

    async def load(_):
        cold, session_id = first_token(server)
        return {"cold": cold, "warm": first_token(server, session_id)[0]}

    [found] = await rig.alternate(load, server)
    measure = "A warm Claude Code turn: time to its first token"
    yield Figure(measure, "ms", found["warm"], found["cold"], "cold", at_most=0.25)


async def sandbox(rig):
    model = rig.stack.enter_context(MockModel())
    account = {"sandbox_user": SPARE_ACCOUNT} if IS_ROOT else {}
    for name, title in TITLES.items():
        servers = []
        for kind, settings in ("sandboxed", {"sandbox": True, **account}), ("plain", {}):
            table = getattr(runtimes, name)(model, rig.folder / kind / name).table | settings
            servers.append(rig.turnwire(f"{kind}-{name}", agent_name="agent", agents={"agent": table}))
        _one_round(rig, servers)  # the first process in a home makes its databases
        # One process can be a tenth faster than the next, so a full run takes many.
        rounds = [
            _one_round(rig, servers) for _ in range(max(1, round(3 * rig.size.rounds * rig.size.scale)))
        ]
        for state, goal in ("new", 1.5), ("warm", 1.1):
            sandboxed, plain = map(list, zip(*(each[state] for each in rounds), strict=True))
            measure = f"{title} in a sandbox, {state} process: time to the first token"
            yield Figure(measure, "ms", sandboxed, plain, "no sandbox", at_most=goal)
        for server in servers:
            server.stop()


def _one_round(rig, servers):
    """For each server: the time of a new process, and the median of warm turns that the two take in turn."""
    cold, sessions = [], {}
    for server in servers:
        seconds, sessions[server] = first_token(server)
        cold.append(seconds)
        time.sleep(SETTLING_SECONDS * rig.size.scale)
    times = {server: [] for server in servers}
    for turn in range(rig.scaled(16)):
        for server in servers[:: 1 if turn % 2 else -1]:
            times[server].append(first_token(server, sessions[server])[0])
            time.sleep(0.05)
    for server in servers:
        server.request("DELETE", f"/api/sessions/{sessions[server]}")
    time.sleep(SETTLING_SECONDS * rig.size.scale)
    return {"new": cold, "warm": [median(times[server]) for server in servers]}
