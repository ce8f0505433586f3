"""What the audience may do and see.

The other rules for customers are in `agents.py`, `projects/folders.py` and the settings' defaults.
"""

import logging
import secrets
from collections.abc import Iterable
from functools import lru_cache

from ..adapters.contract import AgentError, ContextOverflow, Readiness, Refused, Unreadable
from ..adapters.history import Role
from ..adapters.shaping import SettingFailed
from ..settings import Settings
from .errors import Forbidden

log = logging.getLogger("turnwire")

NO_ANSWER = "The agent could not answer"


class Policy:
    def __init__(self, settings: Settings) -> None:
        self._for_customers = settings.for_customers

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
