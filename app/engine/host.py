"""The application that the engine runs in: its hooks, their context, and what it is told of a turn."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field

from ..adapters import Usage
from ..store.turns import Outcome


@dataclass(frozen=True, kw_only=True)
class Answer:
    """How a turn ended."""

    # It is stored until `after_turn` has taken it, so new fields need defaults.
    text: str
    outcome: Outcome
    #: Why it failed or was interrupted, as its user was told.
    error: str | None
    usage: Usage
    user: str
    agent: str
    session_id: str
    stream_id: str


@dataclass(frozen=True, kw_only=True)
class Submitted:
    """A prompt that is stored, and that a server will answer."""

    session_id: str
    stream_id: str


@dataclass(frozen=True)
class Hooks:
    before_turn: list[Callable[[str, str, str], object]] = field(default_factory=list)
    after_turn: list[Callable[[Answer], object]] = field(default_factory=list)


@dataclass(frozen=True)
class Host:
    hooks: Hooks = field(default_factory=Hooks)
    #: Every call of the host's code gets a context of its own.
    context: Callable[[], AbstractContextManager[object]] = nullcontext
