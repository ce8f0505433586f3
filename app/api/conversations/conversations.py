"""Listing, making, reading, changing and deleting conversations."""

from collections.abc import Iterable
from typing import Any, Literal

from pydantic import Field
from typing_extensions import TypedDict

from ...adapters import Usage
from ...adapters.events import input_tokens, now_ms
from ...engine.prompts import NewSession
from ...engine.records import Session
from ...web.call import Call
from ...web.parsing import Body, Name
from ...web.responses import iso
from ...web.vocabulary import Metadata, Paging, Title
from . import frames
from .protocol import blueprint

Status = Literal["active", "archived"]


class Conversation(TypedDict):
    id: str
    agent_id: str
    title: str
    status: Status
    message_count: int
    total_input_tokens: int
    total_output_tokens: int
    metadata: dict[str, Any]
    created_at: str
    updated_at: str


def _show(call: Call, session: Session) -> Conversation:
    usage = Usage(**session.usage)
    return {
        "id": session.public_id,
        "agent_id": session.agent,
        "title": session.title,
        "status": session.status,
        "message_count": call.engine.sessions.message_count(session),
        "total_input_tokens": input_tokens(usage),
        "total_output_tokens": usage.output,
        "metadata": session.metadata,
        "created_at": iso(session.created_at),
        "updated_at": iso(session.updated_at),
    }


class ConversationsQuery(Paging):
    agent_id: Name | None = None


class ConversationPage(TypedDict):
    conversations: Iterable[Conversation]
    limit: int
    offset: int


@blueprint.operation("GET", "/api/chat/conversations")
def list_conversations(call: Call, query: ConversationsQuery) -> ConversationPage:
    """A page of conversations, the last updated first."""
    agent = call.agents.find(query.agent_id or "")
    # An agent that was removed from the config still has its sessions.
    name = agent.name if agent else query.agent_id
    sessions = call.engine.sessions.page(call.caller, query.limit, query.offset, name)
    return {
        "conversations": (_show(call, each) for each in sessions),
        "limit": query.limit,
        "offset": query.offset,
    }


class NewConversation(Body):
    agent_id: Name | None = None
    title: Title = ""
    metadata: Metadata = Field(default_factory=dict)


@blueprint.operation("POST", "/api/chat/conversations", status=201, errors=[404])
def create_conversation(call: Call, body: NewConversation) -> Conversation:
    """Make an empty conversation."""
    new = NewSession(agent=body.agent_id, title=body.title, metadata=body.metadata)
    return _show(call, call.engine.sessions.create(call.caller, new))


class WholeConversation(Conversation):
    messages: Iterable[frames.ConversationMessage]
    turn_active: bool


@blueprint.operation("GET", "/api/chat/conversations/<conversation_id>")
def get_conversation(call: Call, conversation_id: str) -> WholeConversation:
    """A conversation with all its messages."""
    sessions = call.engine.sessions
    active = sessions.current_turn(sessions.get(call.caller, conversation_id)) is not None
    # Read again: a turn that is reported as over must have its answer among the messages.
    session = sessions.get(call.caller, conversation_id)
    messages = (frames.show(message, session.public_id) for message in sessions.history(session).messages)
    return {**_show(call, session), "messages": messages, "turn_active": active}


class ConversationChanges(Body):
    title: Title | None = None
    status: Status | None = None
    metadata: Metadata | None = None


@blueprint.operation("PUT", "/api/chat/conversations/<conversation_id>")
def update_conversation(call: Call, conversation_id: str, body: ConversationChanges) -> Conversation:
    """Replace the fields that are given."""
    session = call.engine.sessions.get(call.caller, conversation_id)
    call.engine.sessions.update(session, **dict(body), updated_at=now_ms())
    return _show(call, session)


class DeletedConversation(TypedDict):
    deleted: Literal[True]
    id: str


@blueprint.operation("DELETE", "/api/chat/conversations/<conversation_id>")
def delete_conversation(call: Call, conversation_id: str) -> DeletedConversation:
    """Stop the conversation's turns, and delete it for good."""
    call.engine.sessions.delete(call.engine.sessions.get(call.caller, conversation_id))
    return {"deleted": True, "id": conversation_id}
