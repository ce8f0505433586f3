"""When a conversation's agent may speak, what it may do, and the approvals for the rest."""

from typing import Literal

from typing_extensions import TypedDict

from ...adapters.turn import Mode
from ...engine.errors import NotFound
from ...engine.records import Response
from ...web.call import Call
from ...web.parsing import Body, Name
from .protocol import blueprint

CONVERSATION = "/api/chat/conversations/<conversation_id>"

Manner = Literal["bot", "human"]
Decision = Literal["approve", "reject", "approve_all"]
RESPONSES: dict[Decision, Response] = {"approve": True, "reject": False, "approve_all": "always"}


class ConversationMode(TypedDict):
    conversation_id: str
    mode: Manner


@blueprint.operation("GET", f"{CONVERSATION}/mode")
def get_mode(call: Call, conversation_id: str) -> ConversationMode:
    """Whether the agent's unprompted messages join the conversation (`human`) or not (`bot`)."""
    session = call.engine.sessions.get(call.caller, conversation_id)
    return {"conversation_id": session.public_id, "mode": session.mode}


class ModeChange(Body):
    mode: Manner


@blueprint.operation("PATCH", f"{CONVERSATION}/mode")
def set_mode(call: Call, conversation_id: str, body: ModeChange) -> ConversationMode:
    """Set the conversation's mode."""
    session = call.engine.sessions.get(call.caller, conversation_id)
    call.engine.sessions.update(session, mode=body.mode)
    return {"conversation_id": session.public_id, "mode": body.mode}


class ExecutionMode(TypedDict):
    conversation_id: str
    execution_mode: Mode


@blueprint.operation("GET", f"{CONVERSATION}/execution-mode")
def get_execution_mode(call: Call, conversation_id: str) -> ExecutionMode:
    """The execution mode of the conversation's next turn."""
    session = call.engine.sessions.get(call.caller, conversation_id)
    agent = call.agents.get(call.caller, session.agent, even_disabled=True)
    return {
        "conversation_id": session.public_id,
        "execution_mode": agent.kept_mode(session.execution_mode),
    }


class ExecutionModeChange(Body):
    mode: Mode


@blueprint.operation("PUT", f"{CONVERSATION}/execution-mode")
def set_execution_mode(call: Call, conversation_id: str, body: ExecutionModeChange) -> ExecutionMode:
    """Set the execution mode for later prompts. A mode that the agent may not or cannot use is refused."""
    session = call.engine.sessions.get(call.caller, conversation_id)
    mode = call.agents.get(call.caller, session.agent, even_disabled=True).mode(body.mode)
    call.engine.sessions.update(session, execution_mode=mode)
    return {"conversation_id": session.public_id, "execution_mode": mode}


class ApprovalResponse(Body):
    tool_id: Name
    decision: Decision


class Submitted(TypedDict):
    status: Literal["submitted"]
    decision: Decision


@blueprint.operation("POST", f"{CONVERSATION}/approval-response")
def answer_approval(call: Call, conversation_id: str, body: ApprovalResponse) -> Submitted:
    """Answer an `approval_required` event. `approve_all` allows that tool for the rest of the turn."""
    if not (live := call.engine.turns.live(call.engine.sessions.get(call.caller, conversation_id))):
        raise NotFound("No approval is pending in this conversation")
    call.engine.turns.respond(live[0], body.tool_id, RESPONSES[body.decision])
    return {"status": "submitted", "decision": body.decision}
