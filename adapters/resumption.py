"""What a turn had done before it paused, and how to tell that to a runtime that carries it on."""

from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field

import orjson

from .events import Output, Part, Text, ToolCall
from .history import SERVERS_NOTE, TAG, TRANSCRIPT_CHARACTERS, Message, Transcribed, body_of, with_transcript

#: A runtime that was killed may not have saved the last of what it had reported, so it is told that again.
REPEATED_PARTS = 8

GO_ON = (
    f"{SERVERS_NOTE} The server interrupted your answer to the user's last"
    " message. The user did not stop it, whatever an earlier notice says. They have seen it as far as it is"
    " shown above. Carry on from exactly that point, even if it is in the middle of a word. Repeat nothing,"
    " do not make a finished tool call again, and do not mention the interruption."
)
_NEVER_BEGAN = (
    "These calls never began, whatever an earlier result says. They are listed as the server recorded them,"
    " so use your own names for the tools and their parameters."
)
APPROVED = f"{_NEVER_BEGAN} The user has approved them, so make each again now, exactly as you did before:"
UNBEGUN = f"{_NEVER_BEGAN} Make them again if you still need them:"


@dataclass(frozen=True, slots=True)
class Resumption:
    """A turn's work so far, for the adapter that continues the turn."""

    #: The answer as the user has seen it. A call that may have run has a failed result that says so.
    parts: Sequence[Part]
    #: The calls that never began, and have no result. To make one, yield it again under any id.
    unbegun: Sequence[ToolCall] = field(default_factory=list)
    #: The calls that `Turn.approve` will allow without asking, once each.
    approved: Sequence[ToolCall] = field(default_factory=list)
    #: How many of the parts the runtime's session holds. None if `Turn.state` is from before this turn.
    known: int | None = None

    @property
    def ends_in_text(self) -> bool:
        return bool(self.parts) and isinstance(self.parts[-1], Text)

    def prompt(self, earlier: Sequence[Message], text: str | None) -> str:
        """The message that sets a runtime going again. `text` is the prompt, unless the runtime has that."""
        start = max(0, (self.known or 0) - REPEATED_PARTS) if text is None else 0
        # Half of the transcript stays free for the prompt.
        said = body_of(Message("assistant", list(self.parts[start:])))[-TRANSCRIPT_CHARACTERS // 2 :]
        turn = [Message("user", [Text(text or "")]), Message("assistant", [Transcribed(said)])]
        if not (said or text is None):
            return with_transcript(earlier, text)
        others = [call for call in self.unbegun if call not in self.approved]
        notes = GO_ON, *_listed(APPROVED, self.approved), *_listed(UNBEGUN, others)
        return with_transcript([*earlier, *turn], "\n\n".join(notes), what="A note from the server")

    def joined(self, events: Generator[Output, None, None]) -> Iterator[Output]:
        """Pass on `events`. Their first text starts a paragraph, unless it goes on from the last text."""
        has_spoken = any(isinstance(part, Text) for part in self.parts)
        is_apart = has_spoken and not self.ends_in_text
        with closing(events):
            for event in events:
                if isinstance(event, Text) and event.text:
                    yield Text(f"\n\n{event.text}") if is_apart else event
                    break
                is_apart |= has_spoken and isinstance(event, ToolCall)
                yield event
            yield from events


def _listed(heading: str, calls: Sequence[ToolCall]) -> Iterator[str]:
    if calls:
        lines = (f"- {call.name} {orjson.dumps(call.arguments).decode()}" for call in calls)
        # JSON's own escape keeps the arguments exact, and keeps them from passing for a transcript's tag.
        yield TAG.sub(r"\\u003c", "\n".join([heading, *lines]))
