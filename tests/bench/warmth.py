"""The row that sets a warm Claude Code process against a cold one: the real binary, on a mock model."""

import time

from tests.bench.figures import Figure
from tests.support import runtimes
from tests.support.mock_model import MockModel


async def warm(rig):
    runtime = runtimes.claude_code(rig.stack.enter_context(MockModel()), rig.folder / "claude")
    server = rig.turnwire(agent_name="claude", agents={"claude": runtime.table})

    def first_token(session_id=None):
        began = time.perf_counter()
        stream = server.start("Hello", session_id=session_id)
        stream.until("text-delta")
        seconds = time.perf_counter() - began
        assert (stream.finish().text, stream.last.event) == ("OK", "done"), stream.frames
        return seconds, stream.session_id

    async def load(_):
        cold, session_id = first_token()
        return {"cold": cold, "warm": first_token(session_id)[0]}

    [found] = await rig.alternate(load, server)
    measure = "A warm Claude Code turn: time to its first token"
    yield Figure(measure, "ms", found["warm"], found["cold"], "cold", at_most=0.25)
