"""Counts each model call of one Claude Code process once.

Claude Code shows some calls as they happen. Others, such as a compaction or the last call of a sub-agent, are
only in its running totals. Those include the calls that it showed, and on a resume whatever an earlier
process had saved.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from ..events import TOKEN_KINDS, Usage
from ..reading.json_values import Json, count_in
from ..upstream.usage import of_message

_AMOUNTS = (*TOKEN_KINDS, "cost")


class Meter:
    """The calls that were shown and the totals are each a lower bound, so the higher of the two counts."""

    def __init__(self, totals: Usage | None = None) -> None:
        self._shown = self._counted = totals or Usage()

    def add_call(self, usage: Usage) -> Iterator[Usage]:
        self._shown += usage
        yield from self._count_up_to(self._shown)

    def add_totals(self, totals: Usage, *, is_idle: bool) -> Iterator[Usage]:
        """Unless the process `is_idle`, the totals may hold a call that it has yet to show."""
        yield from self._count_up_to(totals)
        if is_idle:
            self._shown = self._counted

    def _count_up_to(self, bound: Usage) -> Iterator[Usage]:
        more = Usage()
        for name in _AMOUNTS:
            setattr(more, name, max(0, getattr(bound, name) - getattr(self._counted, name)))
        if more != Usage():
            self._counted += more
            yield more


def call_usage(usage: Any) -> Usage:
    """The `usage` of one of the API's messages."""
    with suppress(ValueError, TypeError, AttributeError):
        return of_message(usage)
    return Usage()


def running_totals(report: Json) -> Usage:
    """The totals in a `result`, or in the `session` of a reply to `get_usage`."""
    models, cost = report.get("modelUsage") or report.get("model_usage"), report.get("total_cost_usd")
    totals = Usage(cost=cost if isinstance(cost, int | float) else 0.0)
    for usage in models.values() if isinstance(models, dict) else ():
        totals += Usage(
            input=count_in(usage, "inputTokens"),
            output=count_in(usage, "outputTokens"),
            reasoning=count_in(usage, "thinkingTokens"),
            cache_read=count_in(usage, "cacheReadInputTokens"),
            cache_write=count_in(usage, "cacheCreationInputTokens"),
        )
    return totals
