"""The blueprint that the chat API's modules add their routes to."""

from typing import Literal

from typing_extensions import TypedDict

from ...engine.errors import UnknownAgent
from ...web.problems import detail
from ...web.routing import Protocol

blueprint = Protocol(
    "chat",
    __name__,
    envelope=detail,
    statuses={UnknownAgent: 400},
    territory=["/api/chat/", "/api/messages", "/api/sessions"],
)


class Ok(TypedDict):
    ok: Literal[True]


OK: Ok = {"ok": True}
