"""Stopping a turn, answering it, and what there is to choose from."""

from typing import Annotated, Any, Literal, NotRequired

from pydantic import BeforeValidator, ConfigDict, Field, model_validator
from typing_extensions import TypedDict

from ...adapters.turn import Mode
from ...engine.errors import Invalid, NotFound
from ...engine.projects import folders
from ...web.access import STOPPER, USER
from ...web.call import Call
from ...web.parsing import LONGEST_NAME, Body, Name, Prose
from .prompts import TurnIds
from .protocol import OK, Ok, blueprint

Id = Annotated[
    Name | None,
    BeforeValidator(lambda value: value if isinstance(value, str) and len(value) <= LONGEST_NAME else None),
]


class AnyBody(Body):
    """These routes take any JSON, and act on it only if it names a stream."""

    model_config = ConfigDict(strict=False)

    stream_id: Id = None

    @model_validator(mode="before")
    @classmethod
    def _as_object(cls, value: Any) -> Any:
        return value if isinstance(value, dict) else {}


class AbortBody(AnyBody):
    cancel: bool = False


@blueprint.operation("POST", "/api/chat/abort", access=STOPPER)
def abort(call: Call, body: AbortBody) -> Ok:
    """Forget a stream. With `cancel`, also stop its turn."""
    turns, cancel = call.engine.turns, body.cancel or call.settings.abort_cancels
    if call.caller.presumed:
        if cancel and body.stream_id and call.engine.outage.stop(call.caller, body.stream_id):
            return OK
        call.caller = USER.identify(call.service)  # anything else has to wait for the database
    if body.stream_id and (turn := turns.owned(call.caller, body.stream_id)):
        turns.forget(turn, cancel=cancel)
    return OK


class RespondBody(AnyBody):
    call_id: Id = None
    response: Any = None
    reason: Annotated[Prose | None, Field(description="Why an approval is refused, for the model")] = None


@blueprint.operation("POST", "/api/chat/respond", errors=[404, 409])
def respond(call: Call, body: RespondBody) -> Ok:
    """Answer an approval with true, false or "always", or a question with text."""
    if body.stream_id is None or body.call_id is None or body.response is None:
        return OK
    if not isinstance(body.response, bool | str):
        raise Invalid('response: expected true, false, "always", or the text that answers a question')
    if (turn := call.engine.turns.owned(call.caller, body.stream_id)) is None:
        raise NotFound("Stream not found")
    call.engine.turns.respond(turn, body.call_id, body.response, body.reason or "")
    return OK


class ActiveTurn(TurnIds):
    needs_input: bool
    #: Its prompt is the app's own, and is not in the history.
    unprompted: NotRequired[Literal[True]]


@blueprint.operation("GET", "/api/chat/active")
def active(call: Call) -> list[ActiveTurn]:
    """The caller's turns that run or wait, oldest first."""
    turns: list[ActiveTurn] = []
    for stream_id, session_id, asking, hidden in call.engine.turns.active(call.caller):
        turn: ActiveTurn = {"stream_id": stream_id, "session_id": session_id, "needs_input": asking}
        turns.append({**turn, "unprompted": True} if hidden else turn)
    return turns


class AttachmentLimits(TypedDict):
    max_bytes: int
    max_count: int


class AgentChoice(TypedDict):
    name: str
    id: str
    runtime: str
    description: str
    greeting: str | None
    is_default: bool
    ready: bool
    detail: str
    version: str | None
    execution_modes: list[Mode]
    default_execution_mode: Mode
    attachments: AttachmentLimits


@blueprint.operation("GET", "/api/chat/agents")
def agents(call: Call) -> list[AgentChoice]:
    """The agents that the caller may use. One that is not ready says what is missing."""
    enabled = [agent for agent in call.agents.visible_to(call.caller) if agent.settings.enabled]
    checks = call.engine.readiness(enabled)
    return [
        {
            "name": agent.name,
            "id": agent.id,
            "runtime": agent.runtime,
            "description": agent.settings.description,
            "greeting": agent.settings.greeting,
            "is_default": agent.name == call.agents.default,
            "ready": checks[agent.name].ready,
            "detail": checks[agent.name].detail,
            "version": checks[agent.name].version,
            "execution_modes": agent.modes,
            "default_execution_mode": agent.default_mode,
            "attachments": {
                "max_bytes": call.settings.max_attachment_bytes,
                "max_count": call.settings.max_attachments,
            },
        }
        for agent in enabled
    ]


@blueprint.operation("GET", "/api/chat/projects")
def list_projects(call: Call) -> list[str]:
    """The folders that `agent_id` can name."""
    return folders.existing(call.settings)
