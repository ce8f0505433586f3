"""The application that the engine runs in: its hooks, their context, and what it is told of a turn."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import partial
from typing import Literal

from ..adapters import Turn, Usage
from ..adapters.functions import check_callable
from ..store.turns import Outcome

#: How a text comes: as a prompt, as a file's name or content, as a message that a client writes into the
#: history, or in response to a question or an approval.
Source = Literal["prompt", "file", "history", "answer"]

#: The key of the session whose turn has called the host's code that is running, and so waits for it.
calling_session: ContextVar[str | None] = ContextVar("calling_session", default=None)


@dataclass(frozen=True, kw_only=True)
class Answer:
    """How a turn ended."""

    # It is stored until `after_turn` has taken it, so new fields need defaults.
    text: str
    #: It is `incomplete` if the model reached its length limit, or refused to answer.
    outcome: Outcome | Literal["incomplete"]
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


class BeforeTurn:
    """A `before_turn` hook. It gets the text's source and the turn only if it has parameters for them."""

    def __init__(self, function: Callable[..., object]) -> None:
        self._function = function
        parameters = inspect.signature(function).parameters.values()
        others = [each for at, each in enumerate(parameters) if at >= 3 or each.kind is each.KEYWORD_ONLY]
        self._source_parameters = [each.name for each in others if each.name == "source"]
        self.turn_parameters = [
            each.name for each in others if each.name == "turn" or each.annotation in (Turn, "Turn")
        ]
        bound = partial(function, **self._extras("prompt", None))
        check_callable(bound, "A before_turn hook", "user", "agent", "text")

    def __call__(self, user: str, agent: str, text: str, source: Source, turn: Turn | None) -> object:
        return self._function(user, agent, text, **self._extras(source, turn))

    def _extras(self, source: Source, turn: Turn | None) -> dict[str, object]:
        return {**dict.fromkeys(self._source_parameters, source), **dict.fromkeys(self.turn_parameters, turn)}


@dataclass(frozen=True)
class Hooks:
    before_turn: list[BeforeTurn] = field(default_factory=list)
    after_turn: list[Callable[[Answer], object]] = field(default_factory=list)


@dataclass(frozen=True)
class Host:
    hooks: Hooks = field(default_factory=Hooks)
    #: Every call of the host's code gets a context of its own.
    context: Callable[[], AbstractContextManager[object]] = nullcontext

    @contextmanager
    def context_in(self, session_id: str) -> Iterator[None]:
        """The context for a call that a turn of this session waits for."""
        token = calling_session.set(session_id)
        try:
            with self.context():
                yield
        finally:
            calling_session.reset(token)
