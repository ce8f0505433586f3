"""Starting a turn: with a new prompt, or with one that replaces a stored message."""

from dataclasses import replace
from typing import Annotated, ClassVar, NotRequired

from pydantic import ConfigDict, Field, StringConstraints
from typing_extensions import TypedDict

from ...adapters.turn import Mode
from ...engine.errors import Invalid
from ...engine.projects import folders
from ...engine.prompts import NewSession, OnBusy, Prompt, Skill
from ...web.call import Call
from ...web.parsing import LONGEST_NAME, Body, Name, Prose
from .protocol import NearMiss, blueprint

NO_FILE_ID = "An attachment without a file_id is not sent. Get one from POST /api/files/upload"
LONGEST_PATH = 4096
#: This bounds the lookups. The engine applies `max_attachments`.
MOST_FILES = 1000
#: What other chat APIs call the prompt.
NOT_TEXT = ("message", "messages", "prompt", "content", "question", "input", "query")

Trimmed = Annotated[str, StringConstraints(strip_whitespace=True, max_length=LONGEST_NAME)]


class FileReference(Body):
    #: It is optional because released clients send entries of their own, and their prompts must still run.
    file_id: Name | None = None


class PromptBody(Body):
    # A missing `text` must get the same error as an empty one, so the model gives it a default.
    model_config = ConfigDict(
        extra="allow", json_schema_extra={"anyOf": [{"required": ["text"]}, {"required": ["attachments"]}]}
    )
    nullable: ClassVar = ("permission_presets",)

    text: Prose = ""
    attachments: Annotated[list[FileReference], Field(max_length=MOST_FILES, fail_fast=True)] | None = None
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
        hints = (f'Send the message as a string in "text", not in "{name}"' for name in names)
        return next(hints, self.ignored)

    @property
    def file_ids(self) -> list[str]:
        return list(
            dict.fromkeys(each.file_id for each in self.attachments or () if each.file_id is not None)
        )

    @property
    def ignored(self) -> str | None:
        return NO_FILE_ID if any(each.file_id is None for each in self.attachments or ()) else None


class TurnIds(TypedDict):
    stream_id: str
    session_id: str


class Accepted(TurnIds):
    #: What of the request was ignored.
    hint: NotRequired[str]


@blueprint.operation("POST", "/api/chat/prompt", starts_turn=True)
def prompt(call: Call, body: PromptBody) -> Accepted:
    """Start a turn, in a new session or an existing one."""
    if not (body.text.strip() or body.file_ids):
        raise NearMiss("Empty message", body.hint)
    accepted = _submit(call, replace(_prompt(call, body), new_session=_new_session(call, body)))
    if body.ignored:
        accepted["hint"] = body.ignored
    return accepted


class EditBody(PromptBody):
    model_config = ConfigDict(json_schema_extra=None)

    session_id: Trimmed
    message_id: Annotated[Name, Field(description="The id of a prompt, or of the answer to it")]


@blueprint.operation("POST", "/api/chat/edit", starts_turn=True)
def edit(call: Call, body: EditBody) -> Accepted:
    """Replace a prompt and all that follows it, and run it. Without `text`, it is run again as it was."""
    if body.ignored:
        raise Invalid(body.ignored)
    if "text" not in body.model_fields_set and body.hint:
        raise NearMiss("Empty message", body.hint)
    session = call.engine.sessions.get(call.caller, body.session_id)
    old = call.engine.prompt_to_edit(call.caller, session, body.message_id, call.idempotency_key)
    new = replace(_prompt(call, body), message_id=old.id)
    if new.agent in (None, session.agent):  # a hook may treat another agent's prompts differently
        new.original = old
    if body.attachments is None:
        new.attachments = old.attachments
    files_alone = body.attachments and "text" in body.model_fields_set
    if not (new.text or files_alone):
        new.text = old.text
    if not (new.text or new.attachments):
        raise NearMiss("Empty message", None)
    return _submit(call, new)


def _prompt(call: Call, body: PromptBody) -> Prompt:
    return Prompt(
        text=body.text.strip(),
        attachments=[call.engine.attachments.get(call.caller, file_id) for file_id in body.file_ids],
        session_id=body.session_id or None,
        new_session=None,
        agent=body.agent_name or None,
        model=body.model,
        skill=body.agent_type,
        mode=body.execution_mode,
        strictness=body.strictness,
        on_busy=body.on_busy,
        can_approve=True,
        can_answer=True,
        opened=False,
    )


def _submit(call: Call, prompt: Prompt) -> Accepted:
    ticket = call.submit(prompt)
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
