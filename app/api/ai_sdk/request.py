"""What `DefaultChatTransport` posts: the whole chat, from which the last message tells what is wanted."""

from typing import Annotated, ClassVar, Literal

from pydantic import Field

from ...engine.errors import Invalid
from ...web.front_ends import bookmarks
from ...web.front_ends.bookmarks import Bookmark
from ...web.front_ends.chats import NO_CLIENT_TOOLS, ChatId, Decision, Draft, Id
from ...web.parsing import MAX_MESSAGES, MAX_PARTS, Body, FileText, Name, Prose, Query

LongId = Annotated[str, Field(max_length=bookmarks.LONGEST)]


class PartApproval(Body):
    id: LongId
    approved: bool | None = None
    reason: Prose | None = None

    def decision(self) -> Decision:
        return Decision(self.approved is True, self.reason or "")


class SentPart(Body):
    """The fields that are read, of any type of part."""

    type: Name
    text: Prose | None = None
    url: FileText | None = None
    filename: Name | None = None
    toolCallId: LongId | None = None
    state: Name | None = None
    approval: PartApproval | None = None


class SentMessage(Body):
    id: Id | None = None
    role: Literal["user", "assistant", "system"]
    parts: Annotated[list[SentPart], Field(max_length=MAX_PARTS, fail_fast=True)]

    def draft(self) -> Draft:
        texts = (part.text for part in self.parts if part.type == "text" and part.text)
        files = [(part.url or "", part.filename or "") for part in self.parts if part.type == "file"]
        return Draft(self.id, self.role, "\n\n".join(texts), files if self.role == "user" else ())

    def decisions(self) -> dict[Bookmark, Decision]:
        approvals = (part.approval for part in self.parts if part.state == "approval-responded")
        if decided := {Bookmark.parse(each.id): each.decision() for each in approvals if each}:
            return decided
        raise Invalid(
            f"messages: the last message must be the user's, or decide an approval. {NO_CLIENT_TOOLS}"
        )


class ChatRequest(Body):
    """Other fields, such as assistant-ui's `system` and `tools`, are ignored."""

    file_fields: ClassVar = ("url",)

    id: ChatId
    messages: Annotated[list[SentMessage], Field(min_length=1, max_length=MAX_MESSAGES, fail_fast=True)]
    messageId: Id | None = None
    trigger: Literal["submit-message", "regenerate-message"] = "submit-message"
    agent: Name | None = None

    @property
    def subject(self) -> SentMessage:
        """The last message, unless the user has decided an approval that was left in an earlier answer."""
        if self.trigger == "submit-message" and self.messageId:
            for message in self.messages:
                if (message.id, message.role) == (self.messageId, "assistant"):
                    return message
        return self.messages[-1]

    def drafts(self) -> list[Draft]:
        """A part of the prompt that cannot reach the agent is refused, unless it is the page's own data."""
        for part in self.messages[-1].parts:
            if part.type == "text" and part.text is None:
                raise Invalid("messages: a text part needs a text")
            if part.type not in ("text", "file") and not part.type.startswith("data-"):
                raise Invalid(
                    f"messages: a prompt has text and file parts, and no part of type {part.type!r}"
                )
        return [message.draft() for message in self.messages]


class ChatQuery(Query):
    agent: Name | None = None
