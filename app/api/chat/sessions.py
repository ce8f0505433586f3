"""The caller's sessions, and their history."""

from collections.abc import Iterable
from typing import Annotated

from pydantic import Field
from typing_extensions import TypedDict

from ...engine.records import Session
from ...web.call import Call
from ...web.parsing import LARGEST_NUMBER, Body, Limit, Offset, Query
from ...web.responses import iso
from ...web.vocabulary import Title
from .messages import ChatMessage, show
from .protocol import OK, Ok, blueprint


class HistoryQuery(Query):
    limit: Limit = 50
    offset: Annotated[int, Field(ge=-1, le=LARGEST_NUMBER, description="-1 for the last page")] = -1


class History(TypedDict):
    total: int
    offset: int
    messages: Iterable[ChatMessage]


@blueprint.operation("GET", "/api/messages/<session_id>")
def messages(call: Call, session_id: str, query: HistoryQuery) -> History:
    """A page of messages, oldest first. An unknown session has none."""
    if (session := call.engine.sessions.find(call.caller, session_id)) is None:
        return {"total": 0, "offset": 0, "messages": []}
    page = call.engine.sessions.history(session, query.limit, query.offset)
    return {
        "total": page.total,
        "offset": page.offset,
        "messages": (show(message, session.public_id) for message in page.messages),
    }


class ChatSession(TypedDict):
    id: str
    agent: str
    directory: str
    title: str
    is_pinned: bool
    time_created: str
    time_updated: str


def _show(call: Call, session: Session) -> ChatSession:
    return {
        "id": session.public_id,
        "agent": session.agent,
        "directory": call.engine.sessions.workspace(session),
        "title": session.title,
        "is_pinned": session.pinned,
        "time_created": iso(session.created_at),
        "time_updated": iso(session.updated_at),
    }


class PageQuery(Query):
    limit: Limit = 50
    offset: Offset = 0


@blueprint.operation("GET", "/api/sessions")
def list_sessions(call: Call, query: PageQuery) -> Iterable[ChatSession]:
    """A page of sessions, the last updated first."""
    return (_show(call, each) for each in call.engine.sessions.page(call.caller, query.limit, query.offset))


class SearchQuery(PageQuery):
    q: Annotated[str, Field(max_length=1000)] = ""


class Found(TypedDict):
    session: ChatSession
    snippet: str


@blueprint.operation("GET", "/api/sessions/search")
def search(call: Call, query: SearchQuery) -> Iterable[Found]:
    """The sessions whose title or messages hold all the words of `q`, in any case and order."""
    words = query.q.strip()
    found = call.engine.sessions.search(call.caller, words, query.limit, query.offset) if words else []
    return ({"session": _show(call, session), "snippet": snippet} for session, snippet in found)


@blueprint.operation("GET", "/api/sessions/<session_id>")
def get_session(call: Call, session_id: str) -> ChatSession:
    """One session."""
    return _show(call, call.engine.sessions.get(call.caller, session_id))


class SessionChanges(Body):
    title: Title | None = None
    is_pinned: bool | None = None


@blueprint.operation("PATCH", "/api/sessions/<session_id>")
def update_session(call: Call, session_id: str, body: SessionChanges) -> Ok:
    """Rename or pin a session."""
    session = call.engine.sessions.get(call.caller, session_id)
    call.engine.sessions.update(session, title=body.title, pinned=body.is_pinned)
    return OK


@blueprint.operation("DELETE", "/api/sessions/<session_id>")
def delete_session(call: Call, session_id: str) -> Ok:
    """Stop the session's turns, and delete it for good."""
    call.engine.sessions.delete(call.engine.sessions.get(call.caller, session_id))
    return OK
