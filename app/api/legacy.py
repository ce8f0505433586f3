"""The routes from before the chat API. A session here is known by its `project_name`."""

from datetime import datetime
from typing import Annotated, Any, Literal

from flask import Response
from pydantic import Field
from typing_extensions import TypedDict

from ..adapters import Text
from ..engine.errors import Invalid, UnknownAgent
from ..engine.journal.answers import Unanswered, completed, reason
from ..engine.journal.stored_events import Ended, Event
from ..engine.prompts import Prompt, Skill
from ..engine.records import StoredTurn
from ..web.call import Call
from ..web.narration import CUT_OFF, narrate
from ..web.parsing import Body, Name, Prose
from ..web.problems import Fault, Malformed, Problem
from ..web.responses import frame
from ..web.routing import Protocol

ALIAS = "legacy:"
DONE = frame(None, {"done": True})
EVENTS: dict[str, Any] = {
    "token": {"type": Literal["token"], "token": str},
    "error": {"type": Literal["error"], "error": str},
    "done": {"done": Literal[True]},
    "server failure": {"error": str},
}


class Failure(TypedDict):
    error: str


class LegacyError(TypedDict):
    detail: list[Fault] | Failure | str


def envelope(problem: Problem) -> LegacyError:
    if isinstance(problem.cause, Malformed):
        return {"detail": problem.cause.faults}
    if problem.status == 422:
        return {"detail": [{"type": "value_error", "loc": ["body"], "msg": problem.message}]}
    if problem.status == 500:
        return {"detail": {"error": f"Failed to process question: {problem.message}"}}
    return {"detail": problem.message}


blueprint = Protocol(
    "legacy", __name__, envelope=envelope, statuses={Invalid: 422, UnknownAgent: 403, Unanswered: 500}
)


class QuestionBody(Body):
    project_name: Annotated[str, Field(max_length=500)]
    question: Annotated[Prose, Field(pattern=r"\S")]
    user_id: Name = "default_user"
    message_type: Name = "@xo"
    agent_type: Skill = None


class Reply(TypedDict):
    id: None
    message: str
    project_id: str
    user_id: str
    session_id: str
    is_new_session: bool
    timestamp: str


def _ask(call: Call, body: QuestionBody) -> StoredTurn:
    alias = ALIAS + body.project_name
    prompt = Prompt(text=body.question, alias=alias, agent=call.agents.legacy, skill=body.agent_type)
    return call.ask(prompt)


@blueprint.operation("POST", "/ask_question", starts_turn=True)
def ask_question(call: Call, body: QuestionBody) -> Reply:
    """Run a turn, and answer when it has ended."""
    turn = _ask(call, body)
    answer = completed(call.engine.viewers.view(turn))
    return {
        "id": None,
        "message": answer.text,
        "project_id": body.project_name,
        "user_id": body.user_id,
        "session_id": turn.public_session_id,
        "is_new_session": turn.request["creates_session"],
        "timestamp": datetime.now().isoformat(timespec="microseconds"),
    }


@blueprint.operation("POST", "/ask_question_streaming", starts_turn=True, events=EVENTS, named_events=False)
def ask_question_streaming(call: Call, body: QuestionBody) -> Response:
    """Run a turn, and stream its text."""
    return call.stream(narrate(call.engine.viewers.view(_ask(call, body)), _render, heartbeat=b""))


def _render(event: Event) -> bytes | None:
    match event:
        case Text(text):
            return frame(None, {"type": "token", "token": text})
        case Ended(outcome="completed"):
            return DONE
        case Ended() if event is CUT_OFF:
            return frame(None, {"error": reason(event)})
        case Ended():
            return frame(None, {"type": "error", "error": reason(event)}) + DONE
        case _:
            return None


class NamedSessions(TypedDict):
    sessions: dict[str, str]
    count: int


@blueprint.operation("GET", "/sessions")
def list_sessions(call: Call) -> NamedSessions:
    """Each project name, and its session's id."""
    sessions = call.engine.sessions.aliases(call.caller, ALIAS)
    return {"sessions": sessions, "count": len(sessions)}


class Cleared(TypedDict):
    success: bool
    message: str


@blueprint.operation("DELETE", "/sessions/<path:name>")
def delete_session(call: Call, name: str) -> Cleared:
    """Delete a project name's session, so that its next question starts a new one."""
    if session := call.engine.sessions.by_alias(call.caller, ALIAS + name):
        call.engine.sessions.delete(session)
        return {"success": True, "message": f"Session cleared for {name}"}
    return {"success": False, "message": f"No session found for {name}"}
