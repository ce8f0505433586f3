"""What the audience may do and see. Every event and every message on its way to a user passes a `View`.

The other rules for customers are in `agents.py`, `projects/folders.py` and the settings' defaults.
"""

import logging
import secrets
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import TypeVar

from ..adapters import AgentSettings, Reasoning, ToolResult
from ..adapters.contract import (
    REVEALABLE,
    AgentError,
    ContextOverflow,
    Readiness,
    Refused,
    Revealable,
    Unreadable,
)
from ..adapters.history import Role
from ..adapters.shaping import SettingFailed
from ..settings import Settings
from .errors import Forbidden

log = logging.getLogger("turnwire")

NO_ANSWER = "The agent could not answer"


E = TypeVar("E")


@dataclass(frozen=True, slots=True)
class View:
    """How much of an agent's work its users see. The journal and the history keep all of it."""

    revealed: frozenset[Revealable]

    def __call__(self, event: E) -> E | None:
        """A failure's text was made fit to show when it was recorded."""
        if isinstance(event, Reasoning) and "reasoning" not in self.revealed:
            return None
        if isinstance(event, ToolResult) and "tool_output" not in self.revealed:
            is_theirs = event.failed or event.from_sandbox or event.answer is not None
            return event if is_theirs else replace(event, output="")
        return event


EVERYTHING = View(REVEALABLE)


class Policy:
    def __init__(self, settings: Settings, agents: Mapping[str, AgentSettings] | None = None) -> None:
        self._for_customers = settings.for_customers
        self._usual_view = View(frozenset()) if settings.for_customers else EVERYTHING
        self._views = {
            name: View(agent.reveal) for name, agent in (agents or {}).items() if agent.reveal is not None
        }

    def view(self, agent: str | None) -> View:
        return self._views.get(agent or "", self._usual_view)

    def check_choices(self, *, model: str | None, skill: str | None) -> None:
        if self._for_customers and (model or skill):
            raise Forbidden(f"A client may not choose a {'model' if model else 'skill'}")

    def check_roles(self, roles: Iterable[Role]) -> None:
        if self._for_customers and "system" in roles:
            raise Forbidden("A client may not write a system message")

    def failure(self, detail: str, cause: BaseException | None) -> str:
        """What a client is told of a failed turn. The log gets a traceback only for a fault in some code."""
        match cause:
            case Refused():
                return detail
            case ContextOverflow():
                return self.told("The message is too long for the agent", detail)
            case Unreadable():
                return self.told("The agent could not read an attached file", detail)
            case SettingFailed():
                return self.told(NO_ANSWER, detail, cause.__cause__)
            case AgentError() | None:
                return self.told(NO_ANSWER, detail)
            case _:
                return self.told(NO_ANSWER, detail, cause)

    def told(self, summary: str, detail: str, error: BaseException | None = None) -> str:
        """What a client is told of a failure. Customers get the summary, and a reference to the log."""
        return logged(summary, error, detail) if self._for_customers else detail

    def readiness(self, readiness: Readiness) -> Readiness:
        if not self._for_customers:
            return readiness
        return Readiness(True) if readiness.ready else Readiness(False, _not_ready(readiness.detail))


def logged(summary: str, error: BaseException | None, detail: str = "") -> str:
    """Log a failure under a new reference, and return the summary with that reference."""
    reference = secrets.token_hex(4)
    log.error("reference=%s %s%s", reference, summary, f": {detail!r}" if detail else "", exc_info=error)
    return f"{summary} (reference {reference})"


@lru_cache(maxsize=64)
def _not_ready(detail: str) -> str:
    """Anybody can ask for the list of agents again and again, so each problem is logged once."""
    return logged("The agent is not ready", None, detail)
