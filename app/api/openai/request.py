"""A chat-completions request, and what in it an agent cannot honour."""

from collections.abc import Callable
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, field_validator, model_validator

from ...adapters import Attachment, Message, Text
from ...web.parsing import MAX_MESSAGES, MAX_PARTS, Body, FileText, Name, Prose

NO_TOOLS = "an agent runs its own tools"


def _refused(because: str, unless: Any = None) -> AfterValidator:
    """A validator for an unsupported parameter. It accepts only the values that change nothing."""

    def check(value: Any) -> Any:
        if value and value != unless:
            raise ValueError(f"Not supported, because {because}")
        return value

    return AfterValidator(check)


Inline = Annotated[FileText, Field(description="A `data:` URL. No other URL is fetched.")]


class ImageUrl(Body):
    url: Inline


def _as_image_url(given: Any) -> Any:
    return {"url": given} if isinstance(given, str) else given


class GivenFile(Body):
    file_data: Inline | None = None
    filename: Name | None = None
    file_id: Annotated[Name | None, Field(description="From `POST /api/files/upload`")] = None

    @model_validator(mode="after")
    def _has_content(self) -> Self:
        if self.file_data is None and self.file_id is None:
            raise ValueError("Give file_data or file_id")
        return self


class Content(Body):
    """One part of a message. Its `type` names the field that holds it."""

    type: Literal["text", "image_url", "file"]
    text: Prose | None = None
    image_url: Annotated[
        ImageUrl | None, BeforeValidator(_as_image_url, json_schema_input_type=ImageUrl | Inline | None)
    ] = None
    file: GivenFile | None = None

    @model_validator(mode="after")
    def _has_content(self) -> Self:
        if getattr(self, self.type) is None:
            raise ValueError(f"A part of the type {self.type} needs the field {self.type}")
        return self


Parts = Annotated[list[Content], Field(max_length=MAX_PARTS, fail_fast=True)]


def _as_parts(content: Any) -> Any:
    if isinstance(content, str):
        return [{"type": "text", "text": content}]
    for part in content if isinstance(content, list) else ():
        if isinstance(part, dict) and part.get("type", "text") not in ("text", "image_url", "file"):
            raise ValueError(f"{str(part['type'])[:40]} is not supported: send text, image_url or file")
    return [] if content is None else content


class RequestMessage(Body):
    role: Literal["system", "developer", "user", "assistant"]
    content: Annotated[Parts, BeforeValidator(_as_parts, json_schema_input_type=Prose | Parts | None)] = (
        Field(default_factory=list)
    )
    tool_calls: Annotated[Any, _refused(NO_TOOLS)] = None

    @property
    def text(self) -> str:
        return "\n".join(part.text or "" for part in self.content if part.type == "text")

    @property
    def files(self) -> list[GivenFile]:
        files = (part.file or part.image_url for part in self.content if part.type != "text")
        return [
            GivenFile(file_data=each.url) if isinstance(each, ImageUrl) else each for each in files if each
        ]

    @model_validator(mode="after")
    def _only_users_attach(self) -> Self:
        if self.role != "user" and self.files:
            raise ValueError("Only a user's message can have images and files")
        return self

    def stored(self, store: Callable[[list[GivenFile]], list[Attachment]]) -> Message:
        role = "system" if self.role == "developer" else self.role
        return Message(role, [Text(self.text)] if self.text else [], attachments=store(self.files))


class StreamOptions(Body):
    include_usage: bool | None = None


class CompletionRequest(Body):
    """Sampling parameters, such as `temperature` and `max_tokens`, are the agent's own and are ignored."""

    file_fields: ClassVar = ("url", "image_url", "file_data")

    model: Name
    messages: Annotated[list[RequestMessage], Field(min_length=1, max_length=MAX_MESSAGES, fail_fast=True)]
    stream: bool = False
    stream_options: StreamOptions = StreamOptions()

    tools: Annotated[Any, _refused(NO_TOOLS)] = None
    functions: Annotated[Any, _refused(NO_TOOLS)] = None
    n: Annotated[int, Field(ge=1), _refused("a turn has one answer", unless=1)] = 1
    response_format: Annotated[Any, _refused("an agent answers in free text", unless={"type": "text"})] = None
    modalities: Annotated[Any, _refused("an agent answers in text", unless=["text"])] = None
    stop: Annotated[Any, _refused("an agent decides where its answer ends")] = None
    logprobs: Annotated[Any, _refused("agents do not report them")] = None

    @field_validator("messages")
    @classmethod
    def _ends_with_a_prompt(cls, messages: list[RequestMessage]) -> list[RequestMessage]:
        if (last := messages[-1]).role != "user" or not (last.text.strip() or last.files):
            raise ValueError("The last message must be the user's, and not empty")
        return messages
