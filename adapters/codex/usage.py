"""Counts the model calls of a process's threads, and finds the moments between two of them."""

from ..events import Usage
from ..reading.json_values import Json, count_in, first_text, table

#: Items after which the model is called again.
_STEPS = (
    *("commandExecution", "fileChange", "mcpToolCall", "dynamicToolCall", "collabAgentToolCall"),
    "contextCompaction",
)
_NOTIFIED = (
    "inputTokens",
    "outputTokens",
    "reasoningOutputTokens",
    "cachedInputTokens",
    "cacheWriteInputTokens",
)
_RECORDED = (
    *("input_tokens", "output_tokens", "reasoning_output_tokens"),
    *("cached_input_tokens", "cache_write_input_tokens"),
)


def recorded(counts: object) -> Usage:
    """One call's usage as a rollout has it."""
    return _usage(*(count_in(counts, key) for key in _RECORDED))


def _usage(read: int, written: int, reasoning: int, cache_read: int, cache_write: int) -> Usage:
    return Usage(max(0, read - cache_read - cache_write), written, reasoning, cache_read, cache_write)


class Totals:
    """Each thread's running counts. A resumed thread repeats them, and so does a request that failed."""

    def __init__(self) -> None:
        self._by_thread: dict[str, object] = {}

    def advance(self, update: Json) -> Usage:
        """What a `thread/tokenUsage/updated` adds."""
        thread, counts = first_text(update, "threadId"), table(update, "tokenUsage")
        before, total = self._by_thread.get(thread), counts.get("total")
        self._by_thread[thread] = total
        # A thread may have a past that we were not told of. `last` is empty for a reply that was cut off.
        if before is None and count_in(counts.get("last"), "inputTokens"):
            total = counts["last"]
        return _usage(*(max(0, count_in(total, key) - count_in(before, key)) for key in _NOTIFIED))


class BudgetChecks:
    """Says when to check the budget: once after each counted call, as soon as another is known to follow."""

    def __init__(self) -> None:
        #: The threads whose next count will be followed by a call, and those whose last has had no check.
        self._continuing: set[str] = set()
        self._unchecked: set[str] = set()

    def is_due_at_item(self, thread: str, kind: str) -> bool:
        if kind in _STEPS:
            self._continuing.add(thread)
        is_due = bool(self._unchecked) and kind in (*_STEPS, "agentMessage", "reasoning")
        if is_due:
            self._unchecked.clear()
        return is_due

    def is_due_at_count(self, thread: str) -> bool:
        # Two counts with no item between them mean a loop on a tool that Codex does not show.
        is_due = thread in self._continuing or thread in self._unchecked
        self._continuing.discard(thread)
        if not is_due:
            self._unchecked.add(thread)
        return is_due
