"""Whether this worker can serve, for a load balancer."""

from typing import Literal

from typing_extensions import TypedDict

from ..engine.errors import StoreError, StoreFull
from .access import PUBLIC
from .call import Call
from .problems import Problem, detail
from .routing import Protocol

blueprint = Protocol("health", __name__, envelope=detail, access=PUBLIC)


class Health(TypedDict):
    status: Literal["healthy"]


@blueprint.operation("GET", "/health")
def health(call: Call) -> Health:
    """Healthy while the store answers and has room, and the server is not shutting down."""
    call.engine.succession.refuse_if_last()
    try:
        call.engine.check_store()
    except StoreError as error:  # anybody may ask, so the reason stays in the log
        reason = (
            "The database's disk is full" if isinstance(error, StoreFull) else "The database does not answer"
        )
        raise Problem(503, reason, headers={"Retry-After": "1"}) from error
    return {"status": "healthy"}
