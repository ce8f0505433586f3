"""What a blueprint hands the engine to start a turn."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field

from ..adapters import Attachment, Message
from ..adapters.turn import Mode

OnBusy = Literal["enqueue", "reject", "interrupt"]


@dataclass(slots=True, kw_only=True)
class NewSession:
    """How to make the session, if there is none yet."""

    #: The agent, unless the prompt names one. None for the server's default.
    agent: str | None = None
    #: A folder under the projects root. Otherwise the agent's `workspace`, or the project `default`.
    project: str | None = None
    #: Keep a row for the session in its project's index.
    indexed: bool = False
    #: Keep the session out of lists, and delete it when its turn expires.
    temporary: bool = False
    title: str = ""
    metadata: dict[str, Any] = field(default_factory=dict)
    #: A `StoredMessage` keeps its id.
    history: Sequence[Message] = ()


@dataclass(slots=True, kw_only=True)
class Prompt:
    text: str
    attachments: Sequence[Attachment] = ()
    #: The client's own id for the message. If the session has a prompt with this id, the new one replaces it
    #: and all that follows it.
    message_id: str | None = None
    #: That stored prompt, if this one was made from it.
    original: Message | None = None
    #: The session, by its id or by an alias of the caller's. With neither, it is a new one.
    session_id: str | None = None
    alias: str | None = None
    #: None if the session must exist already.
    new_session: NewSession | None = field(default_factory=NewSession)
    #: Switch the session to this agent.
    agent: str | None = None
    model: str | None = None
    skill: str | None = None
    mode: Mode | None = None
    #: Make the turn's mode this strict, if it is freer.
    strictness: Mode | None = None
    on_busy: OnBusy = "enqueue"
    idempotency_key: str | None = None
    #: Whether the protocol can show the user approvals, and questions. If not, they are refused at once.
    can_approve: bool = False
    can_answer: bool = False
    #: Whether the same request reads the answer, so that the stream counts as opened.
    opened: bool = True
    #: False if the client cannot come back for the answer, so that no other worker should continue the turn.
    outlives_client: bool = True
    #: Leave the answer in the user's inbox under this source, unless a viewer withdraws it.
    inbox: str | None = None
    #: The app wrote it, and the user's clients get only its answer.
    hidden: bool = False
    #: False if the prompt is no reason to show its session in the user's lists.
    lists_session: bool = True
    #: The key of a session whose turn cannot go on until this one has ended.
    awaited_by: str | None = None


@dataclass(slots=True)
class AcceptedPrompt:
    """A prompt as it was accepted. It is stored with the turn, so new fields need defaults."""

    text: str
    message_id: str
    mode: Mode
    model: str | None
    skill: str | None
    can_approve: bool
    can_answer: bool
    inbox: str | None
    #: Whether this prompt created the session, and whether the server generated the session's id.
    creates_session: bool
    mints_id: bool
    #: The fields of each `Attachment`.
    attachments: Sequence[dict[str, Any]] = ()
    awaited_by: str | None = None


def _skill(spelled: str | None) -> str | None:
    """Normalise a client's name for a skill. The name goes in front of the prompt, so it must be plain."""
    skill = (spelled or "").strip().lower().replace("_", "-")
    if skill and not re.fullmatch(r"[a-z0-9][a-z0-9:.-]{0,127}", skill):
        raise ValueError("expected a skill's plain name, such as code-review")
    return skill or None


Skill = Annotated[Annotated[str, Field(max_length=1000)] | None, AfterValidator(_skill)]
