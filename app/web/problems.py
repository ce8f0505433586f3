"""A refused or failed request, before a protocol puts it in its own envelope."""

import logging
from collections.abc import Mapping, Sequence

from typing_extensions import TypedDict
from werkzeug.exceptions import HTTPException

from ..engine import errors
from ..engine.policy import logged

log = logging.getLogger("turnwire")

Statuses = Mapping[type[Exception], int]

#: An error gets the status of its nearest base class here. A protocol lists only the statuses that differ.
STATUSES: Statuses = {
    errors.Invalid: 400,
    errors.Forbidden: 403,
    errors.NotFound: 404,
    errors.Busy: 409,
    errors.AlreadyRan: 409,
    errors.AlreadySettled: 409,
    errors.FileTooLarge: 413,
    errors.QueueFull: 429,
    errors.RateLimited: 429,
    errors.Overloaded: 503,
}


class Fault(TypedDict):
    """What is wrong with one field of a request."""

    type: str
    loc: list[str | int]
    msg: str


class Malformed(errors.Invalid):
    """The body or the query does not have the route's shape."""

    def __init__(self, faults: Sequence[Fault]) -> None:
        places = (".".join(map(str, fault["loc"][1:] or fault["loc"])) for fault in faults)
        super().__init__("; ".join(f"{at}: {fault['msg']}" for at, fault in zip(places, faults, strict=True)))
        self.faults = list(faults)


class Problem(Exception):
    def __init__(
        self,
        status: int,
        message: str,
        *,
        headers: Mapping[str, str] | None = None,
        cause: Exception | None = None,
    ) -> None:
        super().__init__(message)
        self.status = status
        self.message = message
        self.headers = headers or {}
        self.cause = cause


class Detail(TypedDict):
    detail: str


def detail(problem: Problem) -> Detail:
    """The plainest envelope, which several protocols share."""
    return {"detail": problem.message}


def status_of(refusal: type[errors.Refusal], statuses: Statuses) -> int:
    table = {**STATUSES, **statuses}
    return next(table[kind] for kind in refusal.__mro__ if kind in table)


def diagnose(error: Exception, statuses: Statuses, *, for_customers: bool = False) -> Problem:
    match error:
        case Problem():
            return error
        case errors.Refusal():
            headers = {"Retry-After": str(error.seconds)} if isinstance(error, errors.TryLater) else {}
            return Problem(status_of(type(error), statuses), str(error), headers=headers, cause=error)
        case errors.StoreUnavailable() | errors.Conflict() if for_customers:
            message = logged("Try again: the server is busy", None, str(error))
            return Problem(503, message, headers={"Retry-After": "1"}, cause=error)
        case errors.StoreUnavailable() | errors.Conflict():
            log.warning("a request was refused: %s", error)
            return Problem(503, f"Try again: {error}", headers={"Retry-After": "1"}, cause=error)
        case HTTPException(code=int(status)) if status >= 400:
            return Problem(status, error.description or error.name, cause=error)
        case _ if for_customers:
            return Problem(500, logged("The server failed", error, repr(error)), cause=error)
        case _:
            log.error("a request failed", exc_info=error)
            return Problem(500, "The server failed; its log says why", cause=error)
