"""Starting a turn, stopping it, answering it, and what there is to choose from."""

from typing import Annotated, Any, ClassVar

from pydantic import BeforeValidator, ConfigDict, Field, StringConstraints, model_validator
from typing_extensions import TypedDict

from ...adapters.turn import Mode
from ...engine.errors import Invalid, NotFound
from ...engine.projects import folders
from ...engine.prompts import NewSession, OnBusy, Prompt, Skill
from ...web.access import STOPPER, USER
from ...web.call import Call
from ...web.parsing import LONGEST_NAME, Body, Name, Prose
from .protocol import OK, NearMiss, Ok, blueprint

LONGEST_PATH = 4096
#: What other chat APIs call the prompt.
NOT_TEXT = ("message", "messages", "prompt", "content", "question", "input", "query")

Trimmed = Annotated[str, StringConstraints(strip_whitespace=True, max_length=LONGEST_NAME)]
Id = Annotated[
    Name | None,
    BeforeValidator(lambda value: value if isinstance(value, str) and len(value) <= LONGEST_NAME else None),
]


class PromptBody(Body):
    # A missing `text` must get the same error as an empty one, so the model gives it a default.
    model_config = ConfigDict(extra="allow", json_schema_extra={"required": ["text"]})
    nullable: ClassVar = ("permission_presets",)

    text: Prose = ""
    session_id: Trimmed | None = None
    agent_name: Trimmed | None = None
    agent_id: Name | None = None
    workspace: Annotated[str, Field(max_length=LONGEST_PATH)] | None = None
    agent_type: Skill = None
    model: Trimmed | None = None
    execution_mode: Mode | None = None
    on_busy: OnBusy = "enqueue"

    @property
    def strictness(self) -> Mode | None:
        """The mode that the Plan and Ask switches of the chat API's own front end stand for."""
        others = self.model_extra or {}
        match others.get("agent"), others.get("permission_presets", {}):
            case "plan", _:
                return "plan"
            case _, None | {"file_changes": False}:
                return "approval"
            case _:
                return None

    @property
    def hint(self) -> str | None:
        names = (name for name in self.model_extra or {} if name.lower() in ("text", *NOT_TEXT))
        return next((f'Send the message as a string in "text", not in "{name}"' for name in names), None)


class Accepted(TypedDict):
    stream_id: str
    session_id: str


@blueprint.operation("POST", "/api/chat/prompt", starts_turn=True)
def prompt(call: Call, body: PromptBody) -> Accepted:
    """Start a turn, in a new session or an existing one."""
    if not (text := body.text.strip()):
        raise NearMiss("Empty message", body.hint)
    ticket = call.submit(
        Prompt(
            text=text,
            session_id=body.session_id or None,
            new_session=_new_session(call, body),
            agent=body.agent_name or None,
            model=body.model,
            skill=body.agent_type,
            mode=body.execution_mode,
            strictness=body.strictness,
            on_busy=body.on_busy,
            can_approve=True,
            can_answer=True,
            opened=False,
        ),
    )
    return {"stream_id": ticket.stream_id, "session_id": ticket.public_session_id}


def _new_session(call: Call, body: PromptBody) -> NewSession | None:
    if body.session_id:
        if call.engine.sessions.find(call.caller, body.session_id):
            return None
        agent = call.agents.get(call.caller, body.agent_name or call.agents.default)
        if not agent.conventions.starts_unknown_sessions:
            return None
    if body.agent_id and not body.agent_id.isspace():
        return NewSession(project=folders.named(call.settings, body.agent_id), indexed=True)
    return NewSession(project=folders.hinted(call.settings, body.workspace or ""), indexed=True)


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


@blueprint.operation("POST", "/api/chat/respond", errors=[404, 409])
def respond(call: Call, body: RespondBody) -> Ok:
    """Answer an approval with true, false or "always", or a question with text."""
    if body.stream_id is None or body.call_id is None or body.response is None:
        return OK
    if not isinstance(body.response, bool | str):
        raise Invalid('response: expected true, false, "always", or the text that answers a question')
    if (turn := call.engine.turns.owned(call.caller, body.stream_id)) is None:
        raise NotFound("Stream not found")
    call.engine.turns.respond(turn, body.call_id, body.response)
    return OK


class ActiveTurn(Accepted):
    needs_input: bool


@blueprint.operation("GET", "/api/chat/active")
def active(call: Call) -> list[ActiveTurn]:
    """The caller's turns that run or wait, oldest first."""
    return [
        {"stream_id": stream_id, "session_id": session_id, "needs_input": asking}
        for stream_id, session_id, asking in call.engine.turns.active(call.caller)
    ]


class AgentChoice(TypedDict):
    name: str
    id: str
    runtime: str
    description: str
    is_default: bool
    ready: bool
    detail: str
    version: str | None
    execution_modes: list[Mode]
    default_execution_mode: Mode


@blueprint.operation("GET", "/api/chat/agents", waits=True)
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
            "is_default": agent.name == call.agents.default,
            "ready": checks[agent.name].ready,
            "detail": checks[agent.name].detail,
            "version": checks[agent.name].version,
            "execution_modes": agent.modes,
            "default_execution_mode": agent.default_mode,
        }
        for agent in enabled
    ]


@blueprint.operation("GET", "/api/chat/projects")
def list_projects(call: Call) -> list[str]:
    """The folders that `agent_id` can name."""
    return folders.existing(call.settings)
