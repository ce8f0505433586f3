"""Turns the text of one reply into what clients are shown, with no I/O."""

from collections.abc import Generator, Iterator
from contextlib import closing
from typing import TypeVar

from ..events import Output, Reasoning, Text
from ..reading.json_values import Json
from ..upstream.providers.replies import THINK_TAGS
from .replies import PARAGRAPH

T = TypeVar("T")

OPENING, CLOSING = THINK_TAGS


class ReplyText:
    """A `<think>` block that opens the reply is reasoning. The rest is the answer."""

    def __init__(self, *, starts_paragraph: bool) -> None:
        self._separator = PARAGRAPH if starts_paragraph else ""
        self._answer: list[str] = []
        #: The deltas that came before the answer, or brought its start.
        self._prelude: list[str] = []
        self._has_thought = False
        self._is_thinking = False
        #: Text that may be the start of a tag, which can be split between deltas.
        self._held = ""

    @property
    def answer(self) -> str:
        return "".join(self._answer)

    @property
    def returned_fields(self) -> Json:
        """The text as it came, if that differs from the answer."""
        return {"content": "".join(self._prelude + self._answer[1:])} if self._has_thought else {}

    def read(self, events: Generator[Output, None, T]) -> Generator[Output, None, T]:
        """Pass on `events` and their result, with their text translated."""
        with closing(events):
            while True:
                try:
                    event = next(events)
                except StopIteration as end:
                    yield from self._release()
                    result: T = end.value
                    return result
                except Exception:
                    yield from self._release()
                    raise
                if type(event) is not Text:
                    yield event
                elif self._answer:
                    self._answer.append(event.text)
                    yield event
                else:
                    yield from self._read_prelude(event.text)

    def _read_prelude(self, delta: str) -> Iterator[Output]:
        self._prelude.append(delta)
        text, self._held = self._held + delta, ""
        if not self._has_thought:
            start = text.lstrip()
            if start.startswith(OPENING):
                self._has_thought = self._is_thinking = True
                text = start.removeprefix(OPENING)
            elif OPENING.startswith(start):
                self._held = text
                return
        if self._is_thinking:
            thought, closed, text = text.partition(CLOSING)
            self._is_thinking = not closed
            if not closed and (at := thought.rfind("<")) >= 0 and CLOSING.startswith(thought[at:]):
                thought, self._held = thought[:at], thought[at:]
            if thought:
                yield Reasoning(thought)
        if text := text.lstrip() if self._has_thought else text:
            yield self._begin_answer(text)

    def _release(self) -> Iterator[Output]:
        if self._held:
            yield Reasoning(self._held) if self._is_thinking else self._begin_answer(self._held)

    def _begin_answer(self, text: str) -> Text:
        self._answer.append(text)
        return Text(self._separator + text)
