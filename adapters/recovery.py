"""Keeps a request that the model rejected from failing the rest of a session.

A runtime keeps a failed prompt in its own session, and sends it again with every later one. So after a
rejection that session is given up. The next one starts from a transcript, which leaves the rejected prompts
out and is shortened until it fits. If that is refused too, the cause may be in the transcript itself, so the
turn is tried without it. A file that the model cannot read is got past in the same way, and is only named.
"""

from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import closing
from dataclasses import replace
from functools import cached_property
from typing import Any

from .contract import AgentError, ContextOverflow, Unreadable
from .events import Output, Retraction, State, Text, ToolCall
from .history import Message, instructions_in, with_transcript, without_files
from .turn import Turn
from .upstream.providers.wording import may_blame_request, says_overflow, says_refusal, says_unreadable

#: The sizes of transcript to try after an overflow, in characters. Each try may have to start a process.
#: Only the first has the earlier messages' files.
SHORTER = (100_000, 25_000, 6_000, 1_500, 0)
MAX_REJECTED = 32

#: The messages that a new runtime session is told.
Earlier = Callable[[], list[Message]]
#: One try at a turn, in the runtime's session that the state names. An empty state asks for a new session.
Attempt = Callable[[Mapping[str, Any], Earlier], Generator[Output, None, None]]


class Refusal(AgentError):
    """The model, or a filter in front of it, will not answer what the conversation holds."""


class Unexplained(AgentError):
    """The model's server failed, for a reason that may lie in the request."""


def failure(message: str) -> AgentError:
    """The kind of error that a model's server describes with this message."""
    if says_overflow(message):
        return ContextOverflow(message)
    if says_refusal(message):
        return Refusal(message)
    if says_unreadable(message):
        return Unreadable(message)
    return Unexplained(message) if may_blame_request(200, message) else AgentError(message)


class Recovery:
    """Runs one turn, and notes in the session's state what later transcripts must leave out.

    `rejected` has the positions of the rejected prompts in the history, and `since` the position of the first
    message to tell. Positions stay true, since a truncation also resets or rewinds the state.
    """

    def __init__(self, turn: Turn, attempt: Attempt) -> None:
        self._turn = turn
        self._attempt = attempt
        self._notes = {key: turn.state[key] for key in ("rejected", "since") if key in turn.state}
        self._shown = 0
        self._called_tool = False

    def run(self) -> Generator[Output, None, None]:
        notes = self._notes
        try:
            try:
                yield from self._fit(self._turn.state if "session" in self._turn.state else {}, self._earlier)
            except (Unreadable, Unexplained) as error:
                yield from self._shed_files(error)
            except Refusal:
                if not self._suspects_history():
                    raise
                self._notes = notes | {"since": len(self._history)}
                yield from self._relay({}, self._earlier)
        except (ContextOverflow, Refusal):
            history = self._history
            # An earlier prompt may be the cause, if the state that listed it has been reset since.
            unanswered = [position for position, message in enumerate(history) if message.unanswered]
            rejected = dict.fromkeys([*notes.get("rejected", ()), *unanswered, len(history)])
            # A new `since` is not kept, because leaving the history out did not help.
            yield State(notes | {"rejected": list(rejected)[-MAX_REJECTED:]})
            raise

    @cached_property
    def _history(self) -> list[Message]:
        return self._turn.history(None)

    def _suspects_history(self) -> bool:
        """Whether the last turn was rejected too, and this one can be tried again with less."""
        if "session" in self._turn.state or not self._notes:
            return False
        earlier = self._earlier()
        return earlier != instructions_in(earlier) and self._may_try_again

    @property
    def _may_try_again(self) -> bool:
        return not (self._called_tool or self._turn.cancel.requested)

    def _shed_files(self, error: AgentError) -> Iterator[Output]:
        """Try without the files of the prompts that failed, and then without any earlier file.

        An error that does not mention a file is put down to one only if the last turn failed too.
        """
        earlier, is_file = self._earlier(), isinstance(error, Unreadable)
        # A resumed session has every file that it was ever sent, and a new one only as many as fit.
        tried = None if is_file and "session" in self._turn.state else earlier
        if is_file or any(message.unanswered for message in earlier[-1:]):
            answered = [without_files(message) if message.unanswered else message for message in earlier]
            for fewer in answered, list(map(without_files, earlier)):
                if fewer != tried and self._may_try_again:
                    try:
                        yield from self._fit({}, (tried := fewer).copy)
                        return
                    except (Unreadable, Unexplained) as again:
                        error = again
        if is_file or tried is not earlier:
            yield State(self._notes)  # the runtime's session holds a bad file, or lacks good ones
        raise error.naming(self._turn.attachments) if isinstance(error, Unreadable) else error

    def _fit(self, state: Mapping[str, Any], told: Earlier) -> Iterator[Output]:
        """Try with less and less history, for as long as it overflows the context."""
        try:
            yield from self._relay(state, told)
            return
        except ContextOverflow as error:
            overflow = error
        earlier = told()
        tried = None if state else earlier
        for characters in SHORTER:
            if (shorter := _shortened(earlier, characters)) == tried:
                continue
            if self._turn.cancel.requested:
                return
            try:
                yield from self._relay({}, shorter.copy)
                return
            except ContextOverflow as error:
                overflow, tried = error, shorter
        raise overflow

    def _relay(self, state: Mapping[str, Any], earlier: Earlier) -> Iterator[Output]:
        if self._shown:  # the last try may have shown the start of an answer, or a summary that it made
            yield Retraction(self._shown)
        self._shown = 0
        try:
            with closing(self._attempt(state, earlier)) as events:
                for event in events:
                    if type(event) is Text:
                        self._shown += len(event.text)
                    elif isinstance(event, Retraction):
                        self._shown -= event.length
                    elif isinstance(event, ToolCall):
                        self._called_tool = True
                    elif isinstance(event, State):
                        event = State(event.data | self._notes)
                    yield event
        except ContextOverflow as error:
            if self._called_tool:  # another try would run it again, so the next turn makes the room
                raise AgentError(str(error)) from error
            raise

    def _earlier(self) -> list[Message]:
        """The history without the rejected prompts and what was answered to them."""
        history = self._history
        kept, skipping = instructions_in(history), False
        for position in range(max(len(kept), self._notes.get("since", 0)), len(history)):
            message = history[position]
            if message.role == "user":
                skipping = position in self._notes.get("rejected", ())
            if message.role == "system" or not skipping:
                kept.append(message)
        return kept


def _shortened(messages: list[Message], characters: int) -> list[Message]:
    """The opening system messages, and the last others that fit. A long one is cut to leave room."""
    opening = instructions_in(messages)
    latest: list[Message] = []
    room, share = characters, characters // 4
    for message in reversed(messages[len(opening) :]):
        if characters < SHORTER[0]:
            message = without_files(message)
        if (size := len(with_transcript([message], ""))) > share:
            message = replace(message, parts=[Text(f"{message.text[:share]}\n[the rest is left out]")])
            size = len(message.text)
        if (room := room - size) < 0:
            break
        latest.append(message)
    return opening + latest[::-1]
