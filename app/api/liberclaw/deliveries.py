"""What an agent leaves for its user to collect: pending messages, and files."""

from typing import Annotated, Literal, Self

from flask import Response, request
from pydantic import Field, model_validator
from typing_extensions import TypedDict

from ...engine.attachments.media import UNKNOWN
from ...engine.prompts import NewSession, Prompt
from ...web.call import IDEMPOTENCY, Call
from ...web.files import send_written
from ...web.parsing import Body
from .protocol import CHAT, FILES, Message, any_agent, blueprint, running_agent


class PendingMessage(TypedDict):
    content: str
    source: str


class PendingMessages(TypedDict):
    messages: list[PendingMessage]


@blueprint.operation("GET", f"{CHAT}/pending")
def take_pending(call: Call, agent_id: str) -> PendingMessages:
    """What the agent said unprompted or unwatched, oldest first. Each message is handed over once."""
    agent = any_agent(call, agent_id)
    call.headers["Cache-Control"] = "no-store"
    taken = [] if request.method == "HEAD" else call.engine.inbox.take(call.caller.user, agent.name)
    return {"messages": [{"content": message.content, "source": message.source} for message in taken]}


class NewPending(Body):
    content: Message | None = None
    prompt: Message | None = None
    source: Annotated[str, Field(min_length=1, max_length=128)] = "background"

    @model_validator(mode="after")
    def _says_what(self) -> Self:
        if (self.content is None) == (self.prompt is None):
            raise ValueError("Give either content or prompt")
        return self


class PendingAccepted(TypedDict):
    status: Literal["delivered", "started"]


@blueprint.operation("POST", f"{CHAT}/pending", status=202, errors=[400, 429], headers=IDEMPOTENCY)
def leave_pending(call: Call, agent_id: str, body: NewPending) -> PendingAccepted:
    """Leave `content` as a pending message, or run `prompt` in a session of its own and leave its answer."""
    agent = running_agent(call, agent_id)
    if body.prompt is None:
        assert body.content
        call.engine.leave_pending(call.caller, agent, body.content, body.source)
        return {"status": "delivered"}
    call.spend_allowance()
    aside = NewSession(agent=agent.name, temporary=True)
    call.submit(Prompt(text=body.prompt, new_session=aside, inbox=body.source))
    return {"status": "started"}


@blueprint.operation("GET", f"{FILES}/<agent_id>/<path:path>", media_type=UNKNOWN)
def download(call: Call, agent_id: str, path: str) -> Response:
    """A file that one of the caller's turns wrote."""
    file = call.engine.files.open(call.caller, any_agent(call, agent_id).name, path)
    return send_written(call.connection, path, file)
