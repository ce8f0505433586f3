"""A run's input. It does not say what the user did, so that is read from its fields."""

from typing import Annotated, Any, ClassVar, Literal, Self

import orjson
from pydantic import BeforeValidator, Field, model_validator

from ...engine.errors import Invalid
from ...web.front_ends import bookmarks
from ...web.front_ends.bookmarks import Bookmark
from ...web.front_ends.chats import NO_CLIENT_TOOLS, ChatId, Decision, Draft, Id
from ...web.parsing import MAX_MESSAGES, MAX_PARTS, Body, FileText, Name, Prose

MAX_DECISIONS = 100


def _object_or_empty(value: Any) -> Any:
    """The protocol allows any JSON in its open fields."""
    return value if isinstance(value, dict) else {}


class PartSource(Body):
    type: Literal["data", "url", "file"]
    value: FileText


class PartMetadata(Body):
    filename: Name | None = None


class InputPart(Body):
    type: Literal["text", "image", "audio", "video", "document", "binary"]
    text: Prose | None = None
    source: PartSource | None = None
    metadata: Annotated[PartMetadata, BeforeValidator(_object_or_empty)] = PartMetadata()
    # Before version 1.0, a file was a `binary` part with these fields.
    data: FileText | None = None
    url: FileText | None = None
    filename: Name | None = None

    @model_validator(mode="after")
    def _has_text(self) -> Self:
        if self.type == "text" and self.text is None:
            raise ValueError("A text part needs a text")
        return self

    def file(self) -> tuple[str, str]:
        data, url = self.data, self.url
        if self.source:
            data, url = (self.source.value, None) if self.source.type == "data" else (None, self.source.value)
        if data is not None:
            url = data if data.startswith("data:") else f"data:;base64,{data}"
        return url or "", self.metadata.filename or self.filename or ""


InputParts = Annotated[list[InputPart], Field(max_length=MAX_PARTS, fail_fast=True)]


def _as_parts(content: Any) -> Any:
    if isinstance(content, str):
        return [{"type": "text", "text": content}]
    return [] if content is None or isinstance(content, dict) else content  # an activity's is an object


class InputMessage(Body):
    id: Id | None = None
    role: Literal["user", "assistant", "system", "developer", "tool", "reasoning", "activity"]
    content: Annotated[
        InputParts, BeforeValidator(_as_parts, json_schema_input_type=Prose | InputParts | None)
    ] = Field(default_factory=list)

    def draft(self) -> Draft | None:
        if self.role == "tool" or self.role == "reasoning" or self.role == "activity":
            return None
        text = "\n\n".join(part.text for part in self.content if part.type == "text" and part.text)
        files = [part.file() for part in self.content if part.type != "text" and self.role == "user"]
        return Draft(self.id, "system" if self.role == "developer" else self.role, text, files)


class ResumeEntry(Body):
    interruptId: Annotated[str, Field(max_length=bookmarks.LONGEST)]
    status: Literal["resolved", "cancelled"]
    payload: Any = None

    def decision(self) -> tuple[Bookmark, Decision]:
        bookmark, payload = Bookmark.parse(self.interruptId), self.payload
        if self.status == "cancelled" or not payload:
            return bookmark, Decision(False)
        if bookmark.is_question:
            return bookmark, Decision(payload if isinstance(payload, str) else orjson.dumps(payload).decode())
        approved, reason = map(_object_or_empty(payload).get, ("approved", "reason"))
        return bookmark, Decision(approved is True, reason if isinstance(reason, str) else "")


class ForwardedProps(Body):
    stop: Annotated[bool | None, Field(description="Cancel the thread's turn")] = None
    background: Annotated[bool | None, Field(description="Let the turn go on if the client hangs up")] = None


class RunInput(Body):
    """`tools`, `context` and `state` are ignored."""

    file_fields: ClassVar = ("value", "data", "url")

    threadId: ChatId
    runId: Id
    protocolVersion: Name | None = None
    messages: list[InputMessage] = Field(default_factory=list, max_length=MAX_MESSAGES, fail_fast=True)
    resume: list[ResumeEntry] = Field(default_factory=list, max_length=MAX_DECISIONS, fail_fast=True)
    forwardedProps: Annotated[ForwardedProps, BeforeValidator(_object_or_empty)] = ForwardedProps()

    def drafts(self) -> list[Draft]:
        if (role := self.messages[-1].role) != "user":
            raise Invalid(
                NO_CLIENT_TOOLS
                if role == "tool"
                else "messages: the last message must be the user's. To load the thread, send none"
            )
        return [draft for message in self.messages if (draft := message.draft())]
