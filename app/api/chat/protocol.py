"""The blueprint that the chat API's modules add their routes to."""

from typing import Literal, NotRequired

from typing_extensions import TypedDict

from ...engine.errors import FileRefusal, Invalid, Refusal, UnknownAgent
from ...web.problems import Problem
from ...web.routing import Protocol


class NearMiss(Invalid):
    """The published API fixes the message, so any advice goes beside it."""

    def __init__(self, message: str, hint: str | None) -> None:
        super().__init__(message)
        self.hint = hint


class ChatError(TypedDict):
    detail: str
    hint: NotRequired[str]
    #: The cause, and the file that was refused, for a front end that has its own words.
    code: NotRequired[str]
    file_name: NotRequired[str | None]


def envelope(problem: Problem) -> ChatError:
    error, cause = ChatError(detail=problem.message), problem.cause
    if isinstance(cause, NearMiss) and cause.hint:
        error["hint"] = cause.hint
    if isinstance(cause, Refusal) and cause.code:
        error["code"] = cause.code
    if isinstance(cause, FileRefusal):
        error["file_name"] = cause.file_name
    return error


blueprint = Protocol(
    "chat",
    __name__,
    envelope=envelope,
    statuses={UnknownAgent: 400},
    territory=["/api/chat/", "/api/files/", "/api/messages", "/api/sessions"],
)


class Ok(TypedDict):
    ok: Literal[True]


OK: Ok = {"ok": True}
