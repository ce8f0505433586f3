"""Counts all that a turn's model read and wrote: what its runtime reported, and an estimate of the rest.

A `Meter` counts while the turn runs, and holds it to its user's budget. Its `Tally` is stored, so that any
worker can finish the count from the turn's journal, with `final` or `carried_over`.
"""

import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any, NamedTuple, Protocol

from ...adapters import Message, Reasoning, Text, ToolCall, ToolResult, Usage
from ...adapters.contract import Refused
from ...adapters.events import BYTES_PER_TOKEN, IMAGE_BYTES, TOKEN_KINDS, Memo, Part, input_tokens, utf8_size
from ...settings import Settings
from ...store import Sql
from ...store.turns import Outcome, StoredTurn
from .. import history
from ..attachments.delivery import QUOTED_BYTES
from ..journal.stored_events import UNFINISHED, plain

#: About what a model's context holds. An estimate takes no longer a history, and no larger a PDF, to be read.
CONTEXT_BYTES = 200_000 * BYTES_PER_TOKEN
#: A count above this cannot be true. Sums of lower ones still fit the database's integers.
MOST_TOKENS = 2**36


@dataclass(slots=True)
class Tally:
    """The reports so far, and how much of the turn they cover. It is stored, so new fields need defaults."""

    usage: Usage = field(default_factory=Usage)
    #: The bytes that the model had written at the last report of output, and at the last of input.
    output_at: int = 0
    input_at: int = 0
    input_reports: int = 0
    #: The bytes of the system prompt and the tools' descriptions.
    preamble: int = 0
    #: Whether every call of the model has been counted, those that were cut off too.
    is_whole: bool = False
    #: The tokens that were used before the turn last paused.
    carried: int = 0
    #: Whether the turn was stopped before its next request to the model.
    is_between_calls: bool = False
    #: How many earlier messages the adapter asked for. None if its runtime may have them all.
    window: int | None = None
    #: Whether a long text file is saved for the agent to look into, instead of being quoted.
    reads_files: bool = False
    #: Whether the runtime is known to report each call, even before it has reported any.
    reports_each_call: bool = False
    #: The estimate of the tokens that `usage` lacks, as of the last check of the budget.
    unreported: int = 0

    @classmethod
    def load(cls, stored: dict[str, Any]) -> "Tally":
        fields: dict[str, Any] = stored | {"usage": Usage(**stored.get("usage", {}))}
        return cls(**fields)

    @property
    def tokens(self) -> int:
        return self.usage.tokens + self.unreported


class Span(NamedTuple):
    """A part of an answer, as far as an estimate needs it."""

    kind: type
    size: int


class TallyStore(Protocol):
    """What a running turn's meter needs of the database."""

    def save(self, tally: Tally) -> None: ...

    def context(self, tally: Tally) -> int: ...

    def overspending(self, tokens: int) -> Exception | None: ...


class Meter:
    def __init__(
        self,
        storage: TallyStore,
        tally: Tally,
        parts: Iterable[Part],
        stop: Callable[[Refused], None],
        *,
        is_saved: bool,
    ) -> None:
        """`parts` came before a pause. A save costs a commit, so the tally `is_saved` only if it matters."""
        self.tally = tally
        #: The bytes that the model has written. Add each delta here.
        self.written = self._spanned = tally.output_at
        self._spans = _spans(parts)
        self._storage, self._stop, self._is_saved = storage, stop, is_saved
        self._context = cache(partial(storage.context, tally))
        #: A sandbox's relay reports from threads of its own.
        self._lock = threading.Lock()

    def add(self, report: Usage) -> None:
        report, tally = _storable(report), self.tally
        with self._lock:
            tally.usage += report
            tally.unreported = max(0, tally.unreported - report.tokens)
            if report.output:
                tally.output_at = self.written
            if input_tokens(report):
                tally.input_at, tally.input_reports = self.written, tally.input_reports + 1
            self._save()

    def note(self, part: ToolCall | ToolResult | Memo) -> None:
        self._spans += [Span(Text, self.written - self._spanned), *_spans([part])]
        self.written = self._spanned = self.written + (_size(part) if isinstance(part, ToolCall) else 0)

    def note_preamble(self, size: int) -> None:
        if size != self.tally.preamble:
            with self._lock:
                self.tally.preamble = size
                self._save()

    def estimate_unreported(self) -> None:
        """Call this between two calls of the model, so that the budget counts those that had no report."""
        estimate = _estimate(self.tally, self._spans, self._context, even_silent=False).tokens
        with self._lock:
            if estimate != self.tally.unreported:
                self.tally.unreported = estimate
                self._save()

    def check_budget(self, pending: int = 0) -> None:
        """Stop the turn and raise `Refused` if its user's budget is spent, with `pending` more tokens."""
        if spent := self._storage.overspending(self.tally.tokens + pending):
            self._stop(refusal := Refused(str(spent)))
            raise refusal

    def _save(self) -> None:
        if self._is_saved:
            self._storage.save(self.tally)


def final(
    sql: Sql, settings: Settings, turn: StoredTurn, outcome: Outcome, parts: Sequence[Part], tally: Tally
) -> Usage:
    """All that an ended turn has used."""
    # Some servers never report usage, which must not put their users beyond any budget.
    unmetered = settings.has_budget and tally.usage.tokens == tally.carried
    if (outcome == "completed" and not unmetered) or (outcome == "failed" and not parts):
        return tally.usage
    # A request that the server refused costs nothing, but one that was cut off has been read.
    sent = partial(context, sql, turn, tally)
    return tally.usage + _estimate(tally, _spans(parts), sent, even_silent=outcome != "failed")


def carried_over(sql: Sql, turn: StoredTurn, parts: Sequence[Part]) -> Tally:
    """The tally with which a turn pauses. It covers all of the answer so far."""
    tally, spans = Tally.load(turn.tally), _spans(parts)
    sent = partial(context, sql, turn, tally)
    usage = tally.usage + _estimate(tally, spans, sent, even_silent=not tally.is_between_calls)
    wrote, calls = _written(spans), len(list(_model_calls(spans, even_silent=False)))
    return Tally(usage, wrote, wrote, calls, tally.preamble, carried=usage.tokens, window=tally.window)


def context(sql: Sql, turn: StoredTurn, tally: Tally) -> int:
    """The bytes of the turn's prompt and of the history before it, with their files."""
    position = turn.position or 0
    start = 0 if tally.window is None else max(0, position - tally.window)
    # A row holds its text twice. Older rows than these could not have been sent, so they are not read.
    start = history.newest(sql, turn.session_id, range(start, position), 2 * CONTEXT_BYTES).start
    sent = history.for_runtime(sql, turn.session_id, range(start, position + 1), "", instructions=True)
    *earlier, prompt = [_message_size(message, tally) for message in sent] or [0]
    return min(sum(earlier), CONTEXT_BYTES) + prompt


def _message_size(message: Message, tally: Tally) -> int:
    size = sum(_size(part) for part in message.parts if not isinstance(part, Reasoning))
    for file in message.attachments:
        if file.kind == "image":
            size += IMAGE_BYTES
        elif file.kind == "pdf":
            size += min(file.size, CONTEXT_BYTES)
        elif file.kind == "text" and not (tally.reads_files and file.size > QUOTED_BYTES):
            size += file.size
    return size


def _estimate(tally: Tally, spans: Sequence[Span], sent: Callable[[], int], *, even_silent: bool) -> Usage:
    """What the reports lack. `sent` gives the bytes that came before the answer."""
    if tally.is_whole:
        return Usage()
    calls = list(_model_calls(spans, even_silent=even_silent))
    input_at = _reach(spans, tally.input_at) if tally.input_reports else 0
    output_at = _reach(spans, tally.output_at) if tally.usage.output else 0
    covered = max(tally.input_reports, sum(before < input_at for before, _ in calls))
    added = [size for _, size in calls]
    unreported, read = added[covered:], 0
    if tally.reports_each_call or (input_tokens(tally.usage) and tally.usage.tokens > tally.carried):
        # Only the latest call can lack its report. What looks like several had tools run while it wrote.
        unreported = unreported[-1:]
    if unreported:
        opening = tally.preamble + sent()
        if covered:  # the reports also know of the runtime's own prompt
            reported = input_tokens(tally.usage) * BYTES_PER_TOKEN
            opening = max(opening, (reported - sum(added[:covered])) // covered)
        read = sum(opening + size for size in unreported)
    uncounted = max(0, _written(spans) - output_at)
    return Usage(_tokens(read), _tokens(uncounted), estimated=bool(read or uncounted))


def _spans(parts: Iterable[Part]) -> list[Span]:
    """No model has read the result that a call gets when its turn ends."""
    read = (part for part in parts if not (isinstance(part, ToolResult) and part.output == UNFINISHED))
    return [Span(type(part), _size(part)) for part in read]


def _size(part: Part) -> int:
    match part:
        case Text(text) | Reasoning(text) | ToolResult(output=text):
            return utf8_size(text)
        case ToolCall(name=name, arguments=arguments):
            return utf8_size(f"{name}{arguments}")
    return 0


def _written(spans: Iterable[Span]) -> int:
    return sum(size for kind, size in spans if kind is not ToolResult)


def _reach(spans: Sequence[Span], reported_at: int) -> int:
    """How many bytes a report covers. A memo closes a reply, whose calls are then shown one by one."""
    wrote, reach, is_covered = 0, reported_at, False
    for kind, size in spans:
        if kind is Memo:
            is_covered = wrote <= reported_at
        elif kind is not ToolResult and size:
            wrote += size
            if is_covered := is_covered and kind is ToolCall:
                reach = max(reach, wrote)
    return reach


def _model_calls(spans: Sequence[Span], *, even_silent: bool) -> Iterator[tuple[int, int]]:
    """For each call of the model: the bytes that it had written before, and those added to its context.

    A new call follows once every tool call has its result. One that has written nothing is silent.
    """
    wrote = added = waiting = 0
    is_due = True
    for kind, size in spans:
        if kind is ToolResult:
            added, waiting = added + size, max(0, waiting - 1)
            is_due = not waiting
        elif size:
            if is_due:
                yield wrote, added
            wrote, added, is_due = wrote + size, added + size, False
            waiting += kind is ToolCall
    if is_due and even_silent:
        yield wrote, added


def _storable(report: Usage) -> Usage:
    """A broken server or plug-in can report anything, and a turn whose ending cannot be stored never ends."""
    counts = {name: int(_within_bounds(getattr(report, name))) for name in TOKEN_KINDS}
    model = plain(report.model) if isinstance(report.model, str) else None
    return Usage(**counts, cost=_within_bounds(report.cost), model=model, estimated=bool(report.estimated))


def _within_bounds(number: object) -> float:
    return float(number) if isinstance(number, int | float) and 0 <= number <= MOST_TOKENS else 0.0


def _tokens(size: int) -> int:
    return -(-size // BYTES_PER_TOKEN)
