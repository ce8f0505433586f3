"""The caller's conversation with an agent: sending, reconnecting, reading and clearing."""

import re
from collections.abc import Iterable, Iterator

from flask import Response, request
from typing_extensions import TypedDict

from ...adapters.history import Role
from ...engine.agents import Agent
from ...engine.journal.answers import DISMISSED
from ...engine.prompts import Prompt
from ...engine.records import Session, StoredTurn
from ...web.call import Call
from ...web.parsing import Body
from ...web.responses import relay
from .frames import DONE, EVENTS, IDS_PER_TURN, KEEPALIVE, Frames, error
from .protocol import CHAT, FILES, Message, any_agent, blueprint, running_agent

ALIAS = "liberclaw:"


def _session(call: Call, agent: Agent) -> Session | None:
    return call.engine.sessions.by_alias(call.caller, ALIAS + agent.name)


def _current_turn(call: Call, agent: Agent) -> StoredTurn | None:
    session = _session(call, agent)
    return call.engine.sessions.current_turn(session) if session else None


class LiberChat(Body):
    message: Message


@blueprint.operation("POST", CHAT, starts_turn=True, errors=[400], events=EVENTS, named_events=False)
def send(call: Call, agent_id: str, body: LiberChat) -> Response:
    """Interrupt the running turn, if there is one, then run this one and stream it."""
    agent = running_agent(call, agent_id)
    prompt = Prompt(
        text=body.message, alias=ALIAS + agent.name, agent=agent.name, on_busy="interrupt", inbox="background"
    )
    return _stream(call, agent, call.ask(prompt))


@blueprint.operation(
    "GET",
    f"{CHAT}/stream",
    events=EVENTS,
    named_events=False,
    headers={"Last-Event-ID": "Send only the rest of the turn that this event belongs to."},
)
def reconnect(call: Call, agent_id: str) -> Response:
    """The running turn from its start, or a lone `done` if there is none."""
    agent = any_agent(call, agent_id)
    if (given := request.headers.get("Last-Event-ID", "").strip()) in ("", "0"):
        turn = _current_turn(call, agent)
        return _stream(call, agent, turn) if turn else call.stream([DONE])

    cursor = int(given) if re.fullmatch(r"[0-9]{1,24}", given) else 0
    turn_id, number = divmod(cursor, IDS_PER_TURN)
    session = _session(call, agent)
    turn = call.engine.sessions.turn(session, turn_id) if session else None
    if turn is None or number > call.engine.turns.last_event(turn):
        return call.stream([error(f"Cannot resume after {given[:40]!r}: it is unknown or has expired")])
    return _stream(call, agent, turn, cursor)


def _stream(call: Call, agent: Agent, turn: StoredTurn, cursor: int = 0) -> Response:
    call.follow(turn)
    engine, viewer = call.engine, call.engine.viewers.view(turn)
    files_url = f"{request.script_root}{call.service.url_prefix}{FILES}/{agent.id}"

    def seen() -> None:
        """Take the answer out of the inbox before `done`, as the client may then ask for pending messages."""
        if not call.connection.hung_up():
            engine.inbox.withdraw(turn)

    def chunks() -> Iterator[bytes]:
        yield b""
        yield from relay(viewer, Frames(turn.id, cursor, files_url, seen), heartbeat=KEEPALIVE)
        if viewer.ended is None:
            yield error(DISMISSED)

    return call.stream(chunks())


class Generation(TypedDict):
    active: bool
    user_message: str


@blueprint.operation("GET", f"{CHAT}/active")
def active(call: Call, agent_id: str) -> Generation:
    """Whether a turn is under way, and its prompt."""
    turn = _current_turn(call, any_agent(call, agent_id))
    return {
        "active": turn is not None,
        "user_message": call.engine.sessions.prompt_text(turn) if turn else "",
    }


class LiberMessage(TypedDict):
    role: Role
    content: str


class LiberHistory(TypedDict):
    messages: Iterable[LiberMessage]


@blueprint.operation("GET", f"{CHAT}/history")
def history(call: Call, agent_id: str) -> LiberHistory:
    """Every message, oldest first."""
    session = _session(call, any_agent(call, agent_id))
    messages = call.engine.sessions.history(session).messages if session else []
    return {"messages": ({"role": message.role, "content": message.summary} for message in messages)}


@blueprint.operation("DELETE", CHAT, status=204)
def clear(call: Call, agent_id: str) -> None:
    """Stop the running turn, and delete the conversation for good."""
    if session := _session(call, any_agent(call, agent_id)):
        call.engine.sessions.delete(session)
