"""Adding to a conversation, taking from it, and watching it."""

from collections.abc import Iterator
from typing import Self

from flask import Response
from pydantic import model_validator
from typing_extensions import TypedDict

from ...adapters.history import Role
from ...engine import welcome
from ...engine.errors import SessionNotFound
from ...engine.journal.answers import completed
from ...engine.journal.stored_events import Event
from ...engine.prompts import Prompt
from ...engine.watches import Said, Watch
from ...web.call import IDEMPOTENCY, Call
from ...web.narration import narrate
from ...web.parsing import Body, Name, Offset, Query
from ...web.responses import COMMENT, frame
from ...web.vocabulary import Words
from . import frames
from .protocol import blueprint


class NewMessage(Body):
    conversation_id: Name
    content: Words


@blueprint.operation("POST", "/api/chat/messages/stream", starts_turn=True, events=frames.TURN_EVENTS)
def send_message(call: Call, body: NewMessage) -> Response:
    """Run a turn, after any that are under way, and stream it."""
    session = call.engine.sessions.get(call.caller, body.conversation_id)
    prompt = Prompt(text=body.content, session_id=session.public_id, new_session=None, can_approve=True)
    return call.stream(narrate(call.engine.viewers.view(call.ask(prompt)), frames.render))


class Injection(NewMessage):
    role: Role = "assistant"


class Injected(TypedDict):
    message_id: str
    conversation_id: str
    content: str


@blueprint.operation("POST", "/api/chat/messages/inject", status=201, errors=[404])
def inject_message(call: Call, body: Injection) -> Injected:
    """Add a message without running a turn. The agent sees the message in its next turn."""
    session = call.engine.sessions.get(call.caller, body.conversation_id)
    message = call.engine.sessions.inject(session, body.role, body.content)
    return {"message_id": message.id, "conversation_id": session.public_id, "content": message.text}


class Truncation(Body):
    conversation_id: Name
    message_id: Name | None = None
    count: Offset | None = None

    @model_validator(mode="after")
    def _says_where(self) -> Self:
        if (self.message_id is None) == (self.count is None):
            raise ValueError("Give either message_id or count")
        return self


class Truncated(TypedDict):
    deleted: int


@blueprint.operation("POST", "/api/chat/messages/truncate", errors=[404, 409])
def truncate_messages(call: Call, body: Truncation) -> Truncated:
    """Delete `message_id` and all later messages, or the last `count`. The agent forgets them too."""
    sessions = call.engine.sessions
    session = sessions.get(call.caller, body.conversation_id)
    return {"deleted": sessions.truncate(session, message_id=body.message_id, count=body.count or 0)}


class WelcomeRequest(Body):
    conversation_id: Name
    store_message: bool = True


class Welcome(TypedDict):
    welcome: str
    agent_id: str


@blueprint.operation("POST", "/api/chat/welcome", errors=[404, 409, 429, 502], headers=IDEMPOTENCY)
def generate_welcome(call: Call, body: WelcomeRequest) -> Welcome:
    """The agent's configured greeting, or else one that it writes in a turn."""
    session = call.engine.sessions.get(call.caller, body.conversation_id)
    agent = call.agents.get(call.caller, session.agent)
    text, message_id = agent.settings.greeting, None
    if not text:
        call.spend_allowance()
        answer = completed(call.engine.viewers.view(call.ask(welcome.prompt(agent))))
        text, message_id = answer.text.strip(), answer.ended.message_id
    if body.store_message and text:
        call.engine.sessions.greet(session, text, message_id)
    return {"welcome": text, "agent_id": agent.name}


class WatchQuery(Query):
    after: Name | None = None


@blueprint.operation("GET", "/api/chat/sessions/<session_id>/stream", events=frames.SESSION_EVENTS)
def watch_session(call: Call, session_id: str, query: WatchQuery) -> Response:
    """The messages since the one named by `after`, then every turn and injection as it happens."""
    session = call.engine.sessions.get(call.caller, session_id)
    call.follow(session)
    return call.stream(_tell(call.engine.watches.watch(call.caller, session, query.after)))


def _tell(watch: Watch) -> Iterator[bytes]:
    def render(item: Said | Event) -> bytes | None:
        if not isinstance(item, Said):
            return frames.render(item)
        name = b"catchup_message" if item.missed else b"message"
        return frame(name, frames.show(item.message, watch.session.public_id))

    yield b""
    try:
        for news in watch:
            if chunk := b"".join(filter(None, map(render, news))) if news else COMMENT:
                yield chunk
    except SessionNotFound as error:
        yield frames.error("not_found", str(error))
