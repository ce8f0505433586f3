"""The blueprint that the Conversations API's modules add their routes to."""

from typing_extensions import TypedDict

from ...engine.errors import AlreadySettled
from ...engine.journal.answers import Unanswered
from ...web.problems import Problem
from ...web.routing import Protocol
from ...web.vocabulary import code


class ConversationsError(TypedDict):
    error: str
    message: str
    status: int


def envelope(problem: Problem) -> ConversationsError:
    return {"error": code(problem).lower(), "message": problem.message, "status": problem.status}


blueprint = Protocol(
    "conversations",
    __name__,
    envelope=envelope,
    statuses={AlreadySettled: 404, Unanswered: 502},
    territory=[f"/api/chat/{start}" for start in ("conversations", "messages", "sessions", "welcome")],
)
