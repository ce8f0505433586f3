"""Divides an answer into passages and tool uses, whose ids are equal live, in a replay and in history."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Literal

from ...adapters import File, Handoff, Permission, Question, Reasoning, Text, ToolCall, ToolResult
from ...adapters.events import Part
from ...engine import history
from ...engine.journal.stored_events import UNFINISHED, Ended, Event, PermissionResolved, TextReset
from ...engine.turns.progress import Calls, Request
from .bookmarks import Bookmark

Kind = Literal["text", "reasoning"]


@dataclass(slots=True)
class Passage:
    """A run of text or of reasoning."""

    id: str
    kind: Kind
    pieces: list[str] = field(default_factory=list)

    @property
    def text(self) -> str:
        return "".join(self.pieces)


@dataclass(slots=True)
class Use:
    """A tool call. Its id is ours, since a runtime may use its own again in the next turn."""

    id: str
    call: ToolCall
    #: None while the call is open.
    output: str | None = None
    failed: bool = False


Block = Passage | Use


@dataclass(slots=True)
class Opened:
    passage: Passage


@dataclass(slots=True)
class Grew:
    passage: Passage
    text: str


@dataclass(slots=True)
class Closed:
    passage: Passage


@dataclass(slots=True)
class Called:
    use: Use


@dataclass(slots=True)
class Returned:
    use: Use


@dataclass(slots=True)
class Asked:
    """An approval or a question. It has no `use` if the runtime showed no call for it."""

    bookmark: Bookmark
    request: Request
    use: Use | None


@dataclass(slots=True)
class Decided:
    bookmark: Bookmark
    approved: bool


@dataclass(slots=True)
class Rewritten:
    """The answer so far, after the runtime withdrew the end of its text."""

    text: str
    blocks: list[Block]


Cue = Opened | Grew | Closed | Called | Returned | Asked | Decided | Rewritten | File | Handoff | Ended


class Outline:
    """Turns one answer's events, from the first on, into cues. Whatever a cue opens, a later one closes."""

    def __init__(self, answer_id: str) -> None:
        self._answer_id = answer_id
        self._calls = Calls()
        self._bookmarks: dict[str, Bookmark] = {}
        self._start_from(())

    def _start_from(self, parts: Iterable[Part]) -> None:
        self._parts: list[Part] = []
        self._blocks: list[Block] = []
        self._counts: Counter[str] = Counter()
        self._written = 0
        #: The passage that more of its kind would join, as it does in history, and whether it is open.
        self._passage: Passage | None = None
        self._is_open = False
        self._open_uses: list[Use] = []
        for part in parts:
            list(self._add(part))
        self._is_open = False

    @classmethod
    def of(cls, answer: history.StoredMessage) -> list[Block]:
        """A stored answer, with the ids that it had while it was streamed."""
        outline = cls(answer.id)
        outline._start_from(answer.parts)
        return outline._blocks

    def cues(self, event: Event) -> Iterator[Cue]:
        self._calls.note(event)
        match event:
            case Text() | Reasoning() | ToolCall() | ToolResult():
                yield from self._add(event)
            case File() | Handoff():
                yield event
            case TextReset(text):
                yield from self._close()
                self._start_from(history.shown([*self._parts, event]))
                yield Rewritten(text, self._blocks)
            case Permission() | Question():
                yield from self._close()
                yield self._ask(event)
            case PermissionResolved(call_id, approved) if call_id in self._bookmarks:
                yield Decided(self._bookmarks[call_id], approved)
            case Ended():
                yield from self._close()
                for use in list(self._open_uses):
                    yield self._settle(use, UNFINISHED, failed=True)
                yield event

    def _add(self, part: Part) -> Iterator[Cue]:
        self._parts.append(part)
        match part:
            case Text(text):
                yield from self._write("text", text)
            case Reasoning(text):
                yield from self._write("reasoning", text)
            case ToolCall():
                yield from self._close(for_good=True)
                use = Use(self._next_id("call"), part)
                self._blocks.append(use)
                self._open_uses.append(use)
                yield Called(use)
            case ToolResult(call_id, _, output, failed):
                yield from self._close(for_good=True)
                if answered := self._use_of(call_id):
                    yield self._settle(answered, output, failed=failed)

    def _next_id(self, kind: str) -> str:
        """Each kind is counted apart, so that withdrawn text changes no call's id.

        The first text has the answer's own id, so a message that a client brought keeps the one it came with.
        """
        self._counts[kind] += 1
        count = self._counts[kind]
        return self._answer_id if (kind, count) == ("text", 1) else f"{self._answer_id}-{kind}-{count}"

    def _write(self, kind: Kind, text: str) -> Iterator[Cue]:
        if not (self._passage and self._passage.kind == kind):
            # The blank line that parts text from a tool call is of no use in a passage of its own.
            if not (text := text.lstrip("\n")):
                return
            yield from self._close()
            self._passage = Passage(self._next_id(kind), kind)
            self._blocks.append(self._passage)
        if not self._is_open:
            self._is_open = True
            yield Opened(self._passage)
        self._passage.pieces.append(text)
        self._written += len(text)
        yield Grew(self._passage, text)

    def _close(self, *, for_good: bool = False) -> Iterator[Cue]:
        if self._passage and self._is_open:
            yield Closed(self._passage)
        self._passage, self._is_open = None if for_good else self._passage, False

    def _ask(self, request: Request) -> Asked:
        call = self._calls.call_of(request.call_id)
        bookmark = Bookmark(self._answer_id, self._written, isinstance(request, Question), request.call_id)
        self._bookmarks[request.call_id] = bookmark
        return Asked(bookmark, request, self._use_of(call.call_id) if call else None)

    def _use_of(self, call_id: str) -> Use | None:
        return next((use for use in reversed(self._open_uses) if use.call.call_id == call_id), None)

    def _settle(self, use: Use, output: str, *, failed: bool) -> Returned:
        self._open_uses.remove(use)
        use.output, use.failed = output, failed
        return Returned(use)


def ending(answer: history.StoredMessage) -> Ended:
    return Ended(answer.outcome or "completed", answer.error, answer.usage, answer.cut_short)


def remainder(answer: history.StoredMessage, bookmark: Bookmark) -> Iterator[Cue]:
    """For a client that stopped at the bookmark: the result of every call, and the text that it lacks."""
    known = bookmark.written
    for block in Outline.of(answer):
        if isinstance(block, Use):
            yield Returned(block)
            continue
        if text := block.text[known:]:
            yield from (Opened(block), Grew(block, text), Closed(block))
        known = max(0, known - len(block.text))
    yield ending(answer)
