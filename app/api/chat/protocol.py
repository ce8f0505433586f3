"""The blueprint that the chat API's modules add their routes to."""

from typing import Literal, NotRequired

from typing_extensions import TypedDict

from ...engine.errors import FileRefusal, Invalid, UnknownAgent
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
    #: Why a file was refused, and which one, for a front end that has its own words.
    code: NotRequired[str]
    file_name: NotRequired[str | None]


def envelope(problem: Problem) -> ChatError:
    if isinstance(problem.cause, NearMiss) and problem.cause.hint:
        return {"detail": problem.message, "hint": problem.cause.hint}
    if isinstance(problem.cause, FileRefusal):
        return {"detail": problem.message, "code": problem.cause.code, "file_name": problem.cause.file_name}
    return {"detail": problem.message}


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
