"""What a turn has used: the tokens that its runtime reported, and an estimate of those that it did not."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from ... import store
from ...adapters import Reasoning, Text, ToolCall, ToolResult, Usage
from ...adapters.events import CHARACTERS_PER_TOKEN, TOKEN_KINDS, Memo, Part, input_tokens
from ...settings import Settings
from ...store import Sql
from ...store.turns import Outcome, StoredTurn
from ..history import UNFINISHED
from ..journal.stored_events import plain

#: The model is taken to have read the prompt and this many earlier messages.
MESSAGES_READ = 40
#: A count above this cannot be true. Sums of lower ones still fit the database's integers.
MOST_TOKENS = 2**36


@dataclass(slots=True)
class Tally:
    """The reports so far, and how much of the turn they cover. It is stored, so new fields need defaults."""

    usage: Usage = field(default_factory=Usage)
    #: The characters that the model had written at the last report of output, and at the last of input.
    output_at: int = 0
    input_at: int = 0
    input_reports: int = 0
    #: The characters of the system prompt and the tools' descriptions.
    preamble: int = 0
    #: Whether every call of the model has been counted, those that were cut off too.
    is_whole: bool = False
    #: The tokens that were used before the turn last paused.
    carried: int = 0
    #: Whether the turn was stopped before its next request to the model.
    is_between_calls: bool = False

    @classmethod
    def stored_with(cls, turn: StoredTurn) -> "Tally":
        fields: dict[str, Any] = turn.tally | {"usage": Usage(**turn.tally.get("usage", {}))}
        return cls(**fields)

    def add(self, report: Usage, written: int) -> None:
        report = _storable(report)
        self.usage += report
        if report.output:
            self.output_at = written
        if input_tokens(report):
            self.input_at, self.input_reports = written, self.input_reports + 1


def written(part: object) -> int:
    """How many characters the model wrote for this part of an answer."""
    if isinstance(part, Text | Reasoning):
        return len(part.text)
    return len(part.name) + len(str(part.arguments)) if isinstance(part, ToolCall) else 0


def complete(
    sql: Sql, settings: Settings, turn: StoredTurn, outcome: Outcome, parts: Sequence[Part], tally: Tally
) -> Usage:
    """The reported usage, and an estimate of the rest."""
    # Some servers never report usage, which must not put their users beyond any budget.
    unmetered = settings.has_budget and tally.usage.tokens == tally.carried
    if (outcome == "completed" and not unmetered) or (outcome == "failed" and not parts):
        return tally.usage
    # A request that the server refused costs nothing, but one that was cut off has been read.
    return _with_estimate(sql, turn, parts, tally, even_silent=outcome != "failed")


def carried_over(sql: Sql, turn: StoredTurn, parts: Sequence[Part], tally: Tally) -> Tally:
    """The tally with which a turn pauses. It covers all of the answer so far."""
    usage = _with_estimate(sql, turn, parts, tally, even_silent=not tally.is_between_calls)
    wrote, calls = sum(map(written, parts)), len(list(_model_calls(parts, even_silent=False)))
    return Tally(usage, wrote, wrote, calls, tally.preamble, carried=usage.tokens)


def _with_estimate(
    sql: Sql, turn: StoredTurn, parts: Sequence[Part], tally: Tally, *, even_silent: bool
) -> Usage:
    usage, position = tally.usage, turn.position or 0
    if tally.is_whole:
        return usage
    calls = list(_model_calls(parts, even_silent=even_silent))
    input_at = _reach(parts, tally.input_at) if tally.input_reports else 0
    output_at = _reach(parts, tally.output_at) if usage.output else 0
    covered = max(tally.input_reports, sum(before < input_at for before, _ in calls))
    added = [characters for _, characters in calls]
    read = 0
    if added[covered:]:
        history = store.messages.characters(sql, turn.session_id, position - MESSAGES_READ, position + 1)
        context = tally.preamble + history
        if covered:  # the reports also know of the runtime's own prompt
            reported = input_tokens(usage) * CHARACTERS_PER_TOKEN
            context = max(context, (reported - sum(added[:covered])) // covered)
        read = sum(context + characters for characters in added[covered:])
    uncounted = max(0, sum(map(written, parts)) - output_at)
    return usage + Usage(_tokens(read), _tokens(uncounted), estimated=bool(read or uncounted))


def _reach(parts: Sequence[Part], reported_at: int) -> int:
    """How many characters a report covers. A memo closes a reply, whose calls are then shown one by one."""
    wrote, reach, is_covered = 0, reported_at, False
    for part in parts:
        wrote += written(part)
        if isinstance(part, ToolCall) and is_covered:
            reach = max(reach, wrote)
        elif not isinstance(part, ToolCall | ToolResult):
            is_covered = isinstance(part, Memo) and wrote <= reported_at
    return reach


def _model_calls(parts: Sequence[Part], *, even_silent: bool) -> Iterator[tuple[int, int]]:
    """For each call of the model: the characters that it had written before, and those added to its context.

    A new call follows once every tool call has its result. One that has written nothing is silent.
    """
    wrote = added = waiting = 0
    is_due = True
    for part in parts:
        if isinstance(part, ToolResult):
            if part.output != UNFINISHED:
                added, waiting = added + len(part.output), max(0, waiting - 1)
                is_due = not waiting
        elif characters := written(part):
            if is_due:
                yield wrote, added
            wrote, added, is_due = wrote + characters, added + characters, False
            waiting += isinstance(part, ToolCall)
    if is_due and even_silent:
        yield wrote, added


def _storable(report: Usage) -> Usage:
    """A broken server or plug-in can report anything, and a turn whose ending cannot be stored never ends."""
    counts = {name: int(_within_bounds(getattr(report, name))) for name in TOKEN_KINDS}
    model = plain(report.model) if isinstance(report.model, str) else None
    return Usage(**counts, cost=_within_bounds(report.cost), model=model, estimated=bool(report.estimated))


def _within_bounds(number: object) -> float:
    return float(number) if isinstance(number, int | float) and 0 <= number <= MOST_TOKENS else 0.0


def _tokens(characters: int) -> int:
    return -(-characters // CHARACTERS_PER_TOKEN)
