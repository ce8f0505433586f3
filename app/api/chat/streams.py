"""Reading a turn's stream: from the start, from a cursor, or opened again without one."""

import re
import time
from collections.abc import Iterator

from flask import Response, request

from ...adapters import Permission, Question
from ...engine.engine import Engine
from ...engine.journal.stored_events import Ended, PermissionResolved, QuestionResolved, SessionCreated
from ...engine.records import StoredTurn
from ...web.access import STREAM
from ...web.call import Call
from ...web.parsing import Name, Query
from ...web.responses import numbered, relay
from .frames import DESYNC, EVENTS, HEARTBEAT, Frames, stream_error
from .protocol import blueprint


class StreamQuery(Query):
    last_event_id: Name | None = None


@blueprint.operation(
    "GET POST",
    "/api/chat/stream/<stream_id>",
    access=STREAM,
    events=EVENTS,
    headers={"Last-Event-ID": "Send only the events after this one. It wins over the query."},
)
def stream(call: Call, stream_id: str, query: StreamQuery) -> Response:
    """A turn's events. The stream id is the credential."""
    engine = call.engine
    if (turn := engine.turns.readable(call.caller, stream_id)) is None:
        return call.stream([stream_error("Stream not found")])
    call.follow(turn)
    agent = call.agents.find(turn.agent)
    frames = Frames(turn.public_session_id, agent is not None and agent.conventions.deltas_name_session)

    if given := request.headers.get("Last-Event-ID", "").strip() or query.last_event_id:
        last = engine.turns.last_event(turn)
        if not re.fullmatch(r"[0-9]{1,18}", given) or int(given) > last:
            return call.stream(
                [stream_error(f"Cannot resume after {given[:40]!r}: the last event is {last}")]
            )
        return call.stream(_follow(engine, turn, frames, min(int(given), last - turn.ended)))
    if turn.attention == "unopened":
        return call.stream(_follow(engine, turn, frames, 0))
    if call.settings.replay_on_reopen:
        return call.stream(_follow(engine, turn, frames, 0, preface=DESYNC))
    return call.stream(_await_ending(engine, turn, frames))


def _follow(
    engine: Engine, turn: StoredTurn, frames: Frames, cursor: int, preface: bytes = b""
) -> Iterator[bytes]:
    engine.turns.open(turn)
    yield preface
    viewer = engine.viewers.view(turn, cursor)
    viewer.reconnects = True
    yield from relay(viewer, frames, ids=True, heartbeat=HEARTBEAT)
    if not (viewer.ended or viewer.cursor):
        yield b"id: 0\n\n"  # without an id, an EventSource would reconnect with no cursor and get no deltas


def _await_ending(engine: Engine, turn: StoredTurn, frames: Frames) -> Iterator[bytes]:
    """Send only the ending, and any unanswered approvals and questions, which get no ids.

    Deltas are left out because the client may have shown them already.
    """
    engine.turns.open(turn)
    yield b""
    deadline = time.monotonic() + engine.settings.reopen_wait_seconds
    viewer = engine.viewers.view(turn, until=lambda: time.monotonic() > deadline)
    viewer.reconnects = True
    settled = engine.turns.settled(turn)
    for batches in viewer:
        if not batches:
            yield HEARTBEAT
        for batch in batches:
            for event in batch.events:
                if isinstance(event, Permission | Question | PermissionResolved | QuestionResolved):
                    if event.call_id not in settled:
                        yield frames(event)
                elif isinstance(event, Ended) and batch.first:
                    # Both frames get ids, so a client that is cut off between them resumes with the second.
                    yield numbered(batch.last - 1, frames(SessionCreated())) + numbered(
                        batch.last, frames(event)
                    )
                elif isinstance(event, Ended):
                    yield frames(event)
