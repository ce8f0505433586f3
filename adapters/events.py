"""What an adapter yields while it runs a turn.

Events are plain slotted dataclasses, not frozen ones: one is made for every token, and freezing
doubles the cost of that.
"""

import time
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Literal

#: For estimates, where a model's server has not counted. Unlike characters, bytes serve for every script.
BYTES_PER_TOKEN = 4
#: An image costs about as much as this, however long its encoding is.
IMAGE_BYTES = 1_500 * BYTES_PER_TOKEN
#: The fields of `Usage` that count tokens.
TOKEN_KINDS = ("input", "output", "reasoning", "cache_read", "cache_write")

#: Why a call gave no result: it was not allowed, nobody responded in time, the turn ended first, or it erred.
Cause = Literal["refused", "lapsed", "stopped", "failed"]


def now_ms() -> int:
    return time.time_ns() // 1_000_000


@dataclass(slots=True)
class Text:
    """The next piece of the answer."""

    text: str


@dataclass(slots=True)
class Reasoning:
    """The next piece of the model's thinking."""

    text: str


@dataclass(slots=True)
class ToolCall:
    call_id: str
    name: str
    arguments: dict[str, Any]
    title: str = ""
    at: int = field(default_factory=now_ms, compare=False)


@dataclass(slots=True)
class ToolResult:
    call_id: str
    name: str
    output: str
    failed: bool = False
    at: int = field(default_factory=now_ms, compare=False)
    _: KW_ONLY
    # The engine fills in the rest.
    #: It counts only if the call `failed`.
    cause: Cause = field(default="failed", compare=False)
    #: The user's own words, if the call put a question to them.
    answer: str | None = field(default=None, compare=False)
    #: Whether a tool in the user's own sandbox gave the output, so that it holds no secret from them.
    from_sandbox: bool = field(default=False, compare=False)


@dataclass(slots=True)
class Memo:
    """JSON that the runtime wants back at this point of the answer, such as a model's signature.

    It is stored among the message's parts, but no client and no other runtime sees it.
    """

    data: dict[str, Any]
    #: The engine fills this in.
    runtime: str = ""


@dataclass(slots=True)
class File:
    """A tool wrote this file. The path is absolute, or relative to the workspace."""

    path: str


@dataclass(slots=True)
class Handoff:
    """Another agent, or a sub-agent, takes the work over."""

    to: str


@dataclass(slots=True)
class Retraction:
    """The runtime withdrew the last `length` characters of the answer, and will try again."""

    length: int


@dataclass(slots=True)
class Retrying:
    """The model's server is busy or failed, and the runtime will try again after `seconds`."""

    seconds: float


@dataclass(slots=True)
class Usage:
    """What the turn cost. Several of these add up. `input` leaves out the cached tokens."""

    input: int = 0
    output: int = 0
    reasoning: int = 0
    cache_read: int = 0
    cache_write: int = 0
    cost: float = 0.0
    model: str | None = None
    #: Whether some of these tokens were not counted by the model's server, but guessed from the text.
    estimated: bool = False

    @property
    def tokens(self) -> int:
        """All that was read and written. `output` includes `reasoning`."""
        return input_tokens(self) + self.output

    def __add__(self, other: "Usage") -> "Usage":
        return Usage(
            self.input + other.input,
            self.output + other.output,
            self.reasoning + other.reasoning,
            self.cache_read + other.cache_read,
            self.cache_write + other.cache_write,
            self.cost + other.cost,
            other.model or self.model,
            self.estimated or other.estimated,
        )


def utf8_size(text: str) -> int:
    return len(text) if text.isascii() else len(text.encode(errors="replace"))


def input_tokens(usage: Usage) -> int:
    """All that was read, from the cache or not."""
    return usage.input + usage.cache_read + usage.cache_write


@dataclass(slots=True)
class LengthLimit:
    """The answer stops here because the model reached its length limit."""


@dataclass(slots=True)
class Declined:
    """The model refused the request, so its text is no answer."""


@dataclass(slots=True)
class EndSession:
    """The agent regards the conversation as over."""


@dataclass(slots=True)
class State:
    """JSON that comes back as `Turn.state` on the session's next turn. The last one yielded counts.

    Yielding a `State` says that the runtime's own session holds this turn's prompt and the output so far.
    Keep that session's id under the key `session`, which the project index publishes. An empty `State`
    abandons the runtime's session.
    """

    data: dict[str, Any]


Part = Text | Reasoning | ToolCall | ToolResult | Memo
Output = Part | File | Handoff | Retraction | Retrying | Usage | LengthLimit | Declined | EndSession | State
