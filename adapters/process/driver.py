"""The driver: our end of the conversation with one agent process. It is kept warm between turns."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterator, Mapping
from functools import cache
from typing import Any

from ..attachments import Attachment
from ..blocks import file_blocks
from ..contract import AgentError, Readiness
from ..events import Output, State, Text
from ..functions import FunctionResult
from ..history import Message
from ..interruptible import Cancelled
from ..reading.json_values import Json
from ..recovery import Earlier
from ..shaping import Shape
from ..turn import Turn
from .answer_text import AnswerText
from .pipes import AgentProcess

#: How soon a cancel, or the death of an agent whose pipes are still open, is noticed.
TICK_SECONDS = 0.1
#: How long a cancelled agent has to record the stop in its own session before it is ended.
INTERRUPT_SECONDS = 0.5


class Stopped(Exception):
    """The turn was cancelled, and the agent's time to stop is over."""


class SessionLost(AgentError):
    """The runtime cannot continue the session in `state`, and has not been given the prompt."""


class Driver(ABC):
    turn: Turn
    shape: Shape
    #: The state that the turn started from: `turn.state`, or empty if the runtime has lost that session.
    state: Mapping[str, Any]
    answer: AnswerText

    def __init__(self, process: AgentProcess, launch: object) -> None:
        self.process = process
        #: The options that the process was started with. It is reused only for turns with the same options.
        self.launch = launch
        self._session: str | None = None
        #: Our position in the runtime's session. It is None until that session holds the turn's prompt.
        self.position: Json | None = None
        self._stop_by: float | None = None
        #: Whether the runtime's session records a call as interrupted although it ran. A model that read that
        #: would make the call again, so the session is given up for the stored history.
        self.has_lost_result = False

    @property
    def session(self) -> str | None:
        """The runtime's id for the session that the process has open."""
        return self._session

    @session.setter
    def session(self, session: str | None) -> None:
        if session and session != self._session:
            self.turn.note_session(session)
        self._session = session

    @abstractmethod
    def converse(self) -> Iterator[Output]:
        """Send `files()` and `prompt()`, and yield the events of the answer."""

    @abstractmethod
    def interrupt(self) -> bool:
        """Ask the agent to stop, without waiting. False if there is nothing to stop yet."""

    @abstractmethod
    def readiness(self) -> Readiness:
        """Ask a new process whether it could take a turn."""

    def begin(self, turn: Turn, shape: Shape, state: Mapping[str, Any], earlier: Earlier) -> None:
        self.turn, self.shape, self.state, self._earlier = turn, shape, state, earlier
        self.answer, self.position, self._missed = AnswerText(), None, cache(turn.missed)

    def prompt(self) -> str:
        """The user's text, preceded by any messages that the runtime's session lacks."""
        return self.turn.prompt_after(self._lacked, resumed=bool(self.state))

    def files(self, block: Callable[[Attachment], Json]) -> list[Json]:
        """The blocks that go before `prompt()`: the files of the user's text and of those messages."""
        return [] if self._has_prompt else file_blocks(block, self.turn.attachments, self._lacked())

    def _lacked(self) -> list[Message]:
        if not self.state:
            return self._earlier()
        # Runtimes forget an answer that was cut short, though the user has read it.
        return [Message("assistant", [Text(self.state.get("unsettled", ""))]), *self._missed()]

    @property
    def _has_prompt(self) -> bool:
        """Whether the runtime's session was given this turn's prompt before the turn paused."""
        resumption = self.turn.resumption
        return bool(self.state and resumption and resumption.known is not None)

    @property
    def skill(self) -> str | None:
        return None if self._has_prompt else self.turn.skill

    def call_function(
        self, call_id: str, name: str, arguments: object
    ) -> Generator[Output, None, FunctionResult]:
        """Serve the agent's call of one of the operator's functions. A cancel fails the call."""
        try:
            return (yield from self.shape.toolbox.call(self.turn, call_id, name, arguments))
        except Cancelled:
            return FunctionResult("The user stopped the turn.", failed=True)

    def states(self) -> Iterator[State]:
        """The state to resume from, if this turn has changed it."""
        if self.has_lost_result:
            yield State({})
        elif self.position is not None:
            unsettled = {"unsettled": text} if (text := self.answer.unsettled) else {}
            yield State({"session": self.session, **self.position, **unsettled})

    def checkpoint(self) -> Iterator[State]:
        """The state in the middle of a turn, for the next worker if this one is killed."""
        return Driver.states(self) if self.turn.continues else iter(())

    def receive(self) -> Json:
        """Wait for the agent's next message. After a cancel, wait only briefly and then raise `Stopped`."""
        while True:
            if self.turn.cancel.requested:
                if self._stop_by is None:
                    self._stop_by = time.monotonic() + (INTERRUPT_SECONDS if self.interrupt() else 0)
                if time.monotonic() >= self._stop_by:
                    raise Stopped
            if (message := self.process.receive(TICK_SECONDS)) is not None:
                return message

    def close(self) -> None:
        self.process.close()
