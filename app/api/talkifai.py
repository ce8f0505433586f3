"""The TalkifAI API: a backend opens a session with its key, and a browser chats in it with a token."""

from collections.abc import Iterable
from typing import Annotated, Any, Literal

from flask import Response, request
from pydantic import Field
from typing_extensions import TypedDict

from ..adapters import Handoff, Message, Text, ToolCall, ToolResult
from ..adapters.events import input_tokens
from ..engine.errors import Invalid
from ..engine.history import StoredMessage
from ..engine.journal.answers import reason
from ..engine.journal.stored_events import Ended, Event
from ..engine.prompts import NewSession, Prompt
from ..engine.users.keys import Caller
from ..web.access import KEY, Access, bearer, unauthorized
from ..web.call import Call
from ..web.narration import narrate
from ..web.parsing import Body, Name
from ..web.problems import Problem, detail
from ..web.responses import frame, iso
from ..web.routing import Protocol
from ..web.service import Service
from ..web.vocabulary import Metadata, Paging, Words

SESSIONS = "/v1/chat/sessions"
MESSAGE_CHARACTERS = 10_000


def _token_holder(service: Service) -> Caller:
    tokens = service.engine.session_tokens
    if (holder := tokens.identify(bearer())) is None:
        raise unauthorized("Invalid token")
    if request.view_args != {"conversation_id": holder.token.session_id}:
        raise Problem(403, "Conversation ID does not match session token")
    if not tokens.use(holder.token):
        raise Problem(404, "Session not found or expired")
    return holder.caller


blueprint = Protocol(
    "talkifai",
    __name__,
    envelope=detail,
    access=Access(_token_holder, ("sessionToken",)),
    territory=[SESSIONS],
)


class NewTalk(Body):
    agent_id: Name
    metadata: Metadata = Field(default_factory=dict)
    user_identifier: Name | None = None


class OpenedTalk(TypedDict):
    conversation_id: str
    session_token: str
    agent_name: str
    greeting: str | None
    agent_model: str


@blueprint.operation("POST", SESSIONS, access=KEY, errors=[404])
def create_session(call: Call, body: NewTalk) -> OpenedTalk:
    """Open a session, and get the token for it. The agent's greeting, if it has one, is its first message."""
    agent = call.agents.get(call.caller, body.agent_id)
    greeting = agent.settings.greeting or None
    new = NewSession(
        agent=agent.name,
        metadata=body.metadata | body.model_dump(include={"user_identifier"}, exclude_none=True),
        history=[Message("assistant", [Text(greeting)])] if greeting else [],
    )
    session = call.engine.sessions.create(call.caller, new)
    return {
        "conversation_id": session.public_id,
        "session_token": call.engine.session_tokens.issue(call.caller, session),
        "agent_name": agent.name,
        "greeting": greeting,
        "agent_model": agent.adapter.model or agent.runtime,
    }


class TalkPrompt(Body):
    message: Annotated[Words, Field(description=f"At most {MESSAGE_CHARACTERS} characters")]


class TalkUsage(TypedDict):
    input_tokens: int
    output_tokens: int


EVENTS: dict[str, Any] = {
    "stream_start": {"agent_name": str},
    "chunk": {"delta": str},
    "tool_call": {"name": str, "status": Literal["executing"]},
    "tool_result": {"name": str, "status": Literal["completed", "failed"]},
    "handoff": {"to": str},
    "stream_end": {"usage": TalkUsage, "end_session": bool},
    "error": {"error": str},
}


@blueprint.operation("POST", f"{SESSIONS}/<conversation_id>/messages", starts_turn=True, events=EVENTS)
def send_message(call: Call, conversation_id: str, body: TalkPrompt) -> Response:
    """Run a turn, after any that are under way, and stream it."""
    if len(body.message) > MESSAGE_CHARACTERS:
        raise Invalid(f"Message too long (max {MESSAGE_CHARACTERS} characters)")
    turn = call.ask(Prompt(text=body.message, session_id=conversation_id, new_session=None))
    viewer, start = call.engine.viewers.view(turn), frame(b"stream_start", {"agent_name": turn.agent})
    if turn.status == "running":
        return call.stream(narrate(viewer, _render, opening=start))
    unsent = iter([start])  # a waiting turn gets its `stream_start` with its first event
    return call.stream(narrate(viewer, lambda event: next(unsent, b"") + (_render(event) or b"")))


def _render(event: Event) -> bytes | None:
    match event:
        case Text(text):
            return frame(b"chunk", {"delta": text})
        case ToolCall(name=name):
            return frame(b"tool_call", {"name": name, "status": "executing"})
        case ToolResult(name=name, failed=failed):
            return frame(b"tool_result", {"name": name, "status": "failed" if failed else "completed"})
        case Handoff(to):
            return frame(b"handoff", {"to": to})
        case Ended(outcome="completed", usage=usage):
            tokens = {"input_tokens": input_tokens(usage), "output_tokens": usage.output}
            return frame(b"stream_end", {"usage": tokens, "end_session": event.ends_session})
        case Ended():
            return frame(b"error", {"error": reason(event)})
        case _:
            return None


class TalkMessage(TypedDict):
    role: Literal["user", "assistant"]
    content: str
    timestamp: str
    token_count: int | None


class TalkHistory(TypedDict):
    messages: Iterable[TalkMessage]
    count: int


@blueprint.operation("GET", f"{SESSIONS}/<conversation_id>/messages")
def get_history(call: Call, conversation_id: str, query: Paging) -> TalkHistory:
    """A page of messages, oldest first. Instructions that the backend injected are not for the browser."""
    session = call.engine.sessions.get(call.caller, conversation_id)
    page = call.engine.sessions.history(session, query.limit, query.offset, instructions=False)
    return {
        "messages": map(_show, page.messages),
        "count": max(0, min(query.limit, page.total - page.offset)),
    }


def _show(message: StoredMessage) -> TalkMessage:
    return {
        "role": "user" if message.role == "user" else "assistant",
        "content": message.summary,
        "timestamp": iso(message.created_at),
        "token_count": message.usage.output if message.outcome else None,
    }


class EndedTalk(TypedDict):
    success: Literal[True]
    message: str


@blueprint.operation("POST", f"{SESSIONS}/<conversation_id>/end")
def end_session(call: Call, conversation_id: str) -> EndedTalk:
    """Stop the session's turns and let its token lapse. Its owner keeps the history."""
    call.engine.session_tokens.end(call.engine.sessions.get(call.caller, conversation_id))
    return {"success": True, "message": "Session ended successfully"}
