"""The ClawHQ API: one route that answers whole or streamed, and lists of agents and conversations."""

import secrets
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Annotated, Any, Literal

from flask import Response, request
from pydantic import AfterValidator, Field
from typing_extensions import TypedDict

from ..adapters import Text
from ..adapters.history import Role
from ..engine.agents import Agent
from ..engine.errors import Overloaded, UnknownAgent
from ..engine.journal.answers import Unanswered, await_output, completed, reason
from ..engine.journal.stored_events import Ended, Event
from ..engine.journal.viewers import Viewer
from ..engine.prompts import NewSession, Prompt
from ..engine.records import Session, StoredTurn
from ..engine.users.keys import Caller
from ..web.access import KEY
from ..web.call import Call
from ..web.narration import narrate
from ..web.parsing import Body, Name
from ..web.problems import Problem
from ..web.responses import DONE, DONE_DATA, frame, iso
from ..web.routing import Protocol
from ..web.service import Service
from ..web.vocabulary import Paging, Words, code

ALIAS = "clawhq:"
PLANS = ("pro", "ultra")
MESSAGE_BYTES = 102_400
ERROR_TYPES = {401: "authentication_error", 403: "permission_error", 429: "rate_limit_error"}


class PlanRequired(Problem):
    pass


class ClawFault(TypedDict):
    code: str
    message: str


class ClawErrorDetail(ClawFault):
    type: str
    request_id: str


class ClawError(TypedDict):
    error: ClawErrorDetail
    code: str
    status: int


def request_id() -> str:
    return str(request.environ.setdefault("turnwire.request_id", f"req_{secrets.token_hex(12)}"))


def envelope(problem: Problem) -> ClawError:
    match problem:
        case PlanRequired():
            name = "PLAN_REQUIRED"
        case Problem(status=401):
            name = "INVALID_KEY"
        case Problem(cause=UnknownAgent()):
            name = "AGENT_NOT_FOUND"
        case _:
            name = code(problem)
    kind = ERROR_TYPES.get(problem.status, "api_error" if problem.status >= 500 else "invalid_request_error")
    return {
        "error": {"code": name, "message": problem.message, "type": kind, "request_id": request_id()},
        "code": name,
        "status": problem.status,
    }


def _subscriber(service: Service) -> Caller:
    caller = KEY.identify(service)
    if caller.key and caller.key.plan not in PLANS:
        raise PlanRequired(403, f"This key's --plan is {caller.key.plan}; this API needs pro or ultra")
    return caller


blueprint = Protocol(
    "clawhq",
    __name__,
    envelope=envelope,
    statuses={Unanswered: 502},
    access=replace(KEY, identify=_subscriber),
    territory=["/api/v1/"],
    response_headers=lambda: {"X-Request-Id": request_id()},
)


def _fits(message: str) -> str:
    if len(message.encode()) > MESSAGE_BYTES:
        raise ValueError(f"Must be at most 100KB ({MESSAGE_BYTES} bytes of UTF-8)")
    return message


class ClawChat(Body):
    message: Annotated[Words, AfterValidator(_fits)]
    agent: Name | None = None
    session_id: Annotated[str, Field(pattern=r"^[A-Za-z0-9_-]+$", max_length=128)] | None = None
    stream: bool = False


class ClawReply(TypedDict):
    response: str
    agent: str
    request_id: str


EVENTS: dict[str, Any] = {
    "content": {"content": str},
    "error": {"content": Literal[""], "error": ClawFault},
    "done": DONE_DATA,
}


@blueprint.operation(
    "POST", "/api/v1/chat", starts_turn=True, errors=[502, 504], events=EVENTS, named_events=False
)
def chat(call: Call, body: ClawChat) -> ClawReply | Response:
    """Run a turn. A stream starts at the agent's first output, so an earlier error gets an HTTP status."""
    alias = body.session_id and ALIAS + body.session_id
    new = NewSession(agent=_default_agent(call), temporary=alias is None)
    turn = call.ask(Prompt(text=body.message, alias=alias, agent=body.agent, new_session=new))
    with _in_time(call, turn) as viewer:
        if not body.stream:
            return {"response": completed(viewer).text, "agent": turn.agent, "request_id": request_id()}
        await_output(viewer)
    return call.stream(narrate(call.engine.viewers.view(turn), _render))


def _default_agent(call: Call) -> str:
    key = call.caller.key
    return key.agents[0] if key and not call.caller.may_use(call.agents.first) else call.agents.first


@contextmanager
def _in_time(call: Call, turn: StoredTurn) -> Iterator[Viewer]:
    seconds = call.settings.clawhq_timeout_seconds
    deadline = time.monotonic() + seconds
    try:
        yield call.engine.viewers.view(turn, until=lambda: time.monotonic() > deadline)
    except Overloaded:
        if time.monotonic() <= deadline:
            raise
        call.engine.turns.cancel(turn)
        message = f"The agent did not respond within {seconds:g} seconds (clawhq_timeout_seconds)"
        raise Problem(504, message) from None


def _render(event: Event) -> bytes | None:
    match event:
        case Text(text):
            return frame(None, {"content": text})
        case Ended(outcome="completed"):
            return DONE
        case Ended():  # the sample clients read `content` from every frame
            fault = {"code": "AGENT_ERROR", "message": reason(event)}
            return frame(None, {"content": "", "error": fault}) + DONE
        case _:
            return None


class ClawModel(TypedDict):
    primary: str | None
    fallback: None


class ClawAgent(TypedDict):
    id: str
    agent_id: str
    name: str
    slug: str
    description: str
    status: Literal["deployed", "stopped"]
    deployment_status: Literal["running", "stopped"]
    model: ClawModel


class ClawPage(TypedDict):
    total: int
    has_more: bool


class ClawAgents(ClawPage):
    agents: list[ClawAgent]
    limit: int
    offset: int


def _page(query: Paging, total: int) -> ClawPage:
    return {"total": total, "has_more": query.offset + query.limit < total}


@blueprint.operation("GET", "/api/v1/agents", access=KEY)
def list_agents(call: Call, query: Paging) -> ClawAgents:
    """The agents that the key may use. LiberClaw's clients read this too, so any plan will do."""
    agents = call.agents.visible_to(call.caller)
    shown = list(map(_show_agent, agents[query.offset : query.offset + query.limit]))
    return {"agents": shown, "limit": query.limit, "offset": query.offset, **_page(query, len(agents))}


def _show_agent(agent: Agent) -> ClawAgent:
    return {
        "id": agent.id,
        "agent_id": agent.id,
        "name": agent.name,
        "slug": agent.name,
        "description": agent.settings.description,
        "status": "deployed" if agent.settings.enabled else "stopped",
        "deployment_status": "running" if agent.settings.enabled else "stopped",
        "model": {"primary": agent.adapter.model, "fallback": None},
    }


class ClawConversation(TypedDict):
    id: str
    agent_name: str
    session_id: str | None
    created_at: str
    last_message_at: str


class ClawConversations(ClawPage):
    conversations: list[ClawConversation]


@blueprint.operation("GET", "/api/v1/conversations")
def list_conversations(call: Call, query: Paging) -> ClawConversations:
    """A page of conversations, the last updated first. One begun in another protocol has no `session_id`."""
    sessions = call.engine.sessions
    shown = list(map(_show_conversation, sessions.page(call.caller, query.limit, query.offset)))
    return {"conversations": shown, **_page(query, sessions.count(call.caller))}


def _show_conversation(session: Session) -> ClawConversation:
    alias = session.alias or ""
    return {
        "id": session.public_id,
        "agent_name": session.agent,
        "session_id": alias.removeprefix(ALIAS) if alias.startswith(ALIAS) else None,
        "created_at": iso(session.created_at),
        "last_message_at": iso(session.updated_at),
    }


class ClawMessage(TypedDict):
    id: str
    role: Role
    content: str
    created_at: str


class ClawMessages(ClawPage):
    messages: Iterable[ClawMessage]


@blueprint.operation("GET", "/api/v1/conversations/<conversation_id>/messages")
def list_messages(call: Call, conversation_id: str, query: Paging) -> ClawMessages:
    """A page of messages, oldest first."""
    sessions = call.engine.sessions
    page = sessions.history(sessions.get(call.caller, conversation_id), query.limit, query.offset)
    messages: Iterator[ClawMessage] = (
        {"id": each.id, "role": each.role, "content": each.summary, "created_at": iso(each.created_at)}
        for each in page.messages
    )
    return {"messages": messages, **_page(query, page.total)}
