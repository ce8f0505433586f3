"""The row that asks whether ten times the data costs more."""

from contextlib import closing
from functools import partial

import orjson

from tests.bench import loads
from tests.bench.client import Client
from tests.bench.figures import Figure, per
from turnwire import store
from turnwire.adapters import Text
from turnwire.engine import history
from turnwire.store.sessions import Session

LONG = "the-long-one"
PAGE = 50


def fill(home, sessions, messages):
    """One user's sessions, all in one project and its index. One is long, and the rest have a message."""
    project, index = home / "xo-projects/default", {}
    with closing(store.connect(f"sqlite:///{home}/.turnwire/turnwire.db")) as db, db.transaction() as sql:
        for session_id in [LONG, *(history.new_id() for _ in range(sessions - 1))]:
            key = f"agent:main:web:{session_id}"
            session = Session(session_id, "local", "openclaw", str(project), project=project.name)
            store.sessions.insert(sql, session)
            for number in range(messages if session_id == LONG else 1):
                message = history.StoredMessage(
                    ("user", "assistant")[number % 2], [Text("Some words. " * 20)]
                )
                history.append(sql, session, message, seen=number + 1, state={"session": key})
            index[key] = {
                "sessionId": session_id,
                "nativeSessionId": key,
                "directory": session.directory,
                "backend": "openclaw",
                "updatedAt": session.updated_at,
            }
    (project / ".xo/sessions").mkdir(parents=True)
    (project / ".xo/sessions/sessionslist.json").write_bytes(orjson.dumps(index, option=orjson.OPT_INDENT_2))


async def growth(rig):
    sessions, messages, count = max(PAGE, rig.scaled(10_000)), max(PAGE, rig.scaled(200)), rig.scaled(200)
    few, servers = rig.scaled(10), []
    for factor in (10, 1):
        fill(rig.folder / f"x{factor}/home", factor * sessions, factor * messages)
        servers.append(rig.turnwire(f"x{factor}"))

    async def pages(path, server):
        with await Client.connect(server) as client:
            for _ in range(count):
                page = await client.json(path)
                assert len(page if isinstance(page, list) else page["messages"]) == PAGE

    requests = {
        "a page of history": (count, partial(pages, f"/api/messages/{LONG}")),
        "a page of sessions": (count, partial(pages, "/api/sessions")),
        "a turn in a new session": (count, partial(loads.short_turns, rig, turns=count)),
        # Few, because each one makes the session longer.
        "a turn in the long session": (few, partial(loads.short_turns, rig, turns=few, session_id=LONG)),
    }
    for request, (times, load) in requests.items():
        cpu = [per(times, found["cpu"]) for found in await rig.alternate(load, *servers)]
        measure = f"{10 * sessions:,} sessions, {10 * messages:,} messages in one: CPU for {request}"
        yield Figure(measure, "ms", *cpu, "a tenth of the data", at_most=1.2)
