"""What the caller has used, and may use."""

from typing_extensions import TypedDict

from ...engine.users.limits import Period
from ...web.call import Call
from ...web.responses import iso
from .frames import TurnUsage, show_usage
from .protocol import blueprint


class PeriodUsage(TypedDict):
    tokens: int
    limit: int | None
    resets_at: str
    usage: TurnUsage


class OwnUsage(TypedDict):
    day: PeriodUsage
    month: PeriodUsage
    user_rpm: int | None
    max_turns_per_user: int | None


@blueprint.operation("GET", "/api/chat/usage")
def usage(call: Call) -> OwnUsage:
    """The tokens that the caller's ended turns have used this day and month, in UTC, and their limits."""
    return {
        "day": _show(call, "day"),
        "month": _show(call, "month"),
        "user_rpm": call.settings.user_rpm or None,
        "max_turns_per_user": call.settings.max_turns_per_user or None,
    }


def _show(call: Call, period: Period) -> PeriodUsage:
    budget = call.engine.budget(call.caller, period)
    return {
        "tokens": budget.used.tokens,
        "limit": budget.limit or None,
        "resets_at": iso(budget.resets_at),
        "usage": show_usage(budget.used),
    }
