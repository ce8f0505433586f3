"""Estimates the tokens of a turn that ended before its model's server had counted them all."""

from collections.abc import Sequence

from ... import store
from ...adapters import Reasoning, Text, ToolCall, Usage
from ...adapters.events import CHARACTERS_PER_TOKEN, Part
from ...settings import Settings
from ...store import Sql
from ...store.turns import StoredTurn
from ..journal.stored_events import Ended

#: The model is taken to have read the prompt and this many earlier messages.
MESSAGES_READ = 40


def written(part: object) -> int:
    """How many characters the model wrote for this part of an answer."""
    if isinstance(part, Text | Reasoning):
        return len(part.text)
    return len(part.name) + len(str(part.arguments)) if isinstance(part, ToolCall) else 0


def complete(
    sql: Sql, settings: Settings, turn: StoredTurn, ended: Ended, parts: Sequence[Part], counted: int
) -> Usage:
    """The reported usage, and an estimate of the rest. The reports cover `counted` characters of `parts`."""
    usage, position = ended.usage, turn.position or 0
    # Some servers never report usage, which must not put their users beyond any budget.
    unmetered = not usage.tokens and (settings.user_tokens_per_day or settings.user_tokens_per_month)
    if (ended.outcome == "completed" and not unmetered) or (ended.outcome == "failed" and not parts):
        return usage
    read = 0
    if not (usage.input or usage.cache_read or usage.cache_write):
        read = store.messages.characters(sql, turn.session_id, position - MESSAGES_READ, position + 1)
    uncounted = max(0, sum(map(written, parts)) - counted)
    return usage + Usage(_tokens(read), _tokens(uncounted), estimated=bool(read or uncounted))


def _tokens(characters: int) -> int:
    return -(-characters // CHARACTERS_PER_TOKEN)
