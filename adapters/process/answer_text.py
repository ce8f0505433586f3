"""Joins the messages that a runtime writes during a turn into one answer."""

from collections.abc import Iterator

from ..events import Retraction, Text


class AnswerText:
    def __init__(self) -> None:
        self._message: object = None
        self._length = 0
        self._settled_length = 0
        self._unsettled: list[str] = []
        self._abandoned = False

    @property
    def unsettled(self) -> str:
        """The text that was shown, but that the runtime has not put in its own history."""
        return "".join(self._unsettled).strip()

    def add(self, message: object, text: str) -> Iterator[Text | Retraction]:
        """Take the next piece of `message`. A new message starts a new paragraph."""
        if not text:
            return
        yield from self.retract()
        if self._length and message != self._message:
            text = "\n\n" + text
        self._message = message
        self._length += len(text)
        self._unsettled.append(text)
        yield Text(text)

    def settle(self) -> None:
        """The runtime has kept the text so far."""
        self._settled_length = self._length
        self._unsettled.clear()

    def abandon(self) -> None:
        """The runtime dropped the unsettled text. Viewers keep showing it until a retry replaces it."""
        self._abandoned = True

    def retract(self) -> Iterator[Retraction]:
        """A retry has begun to answer: withdraw what was abandoned."""
        if self._abandoned and self._length > self._settled_length:
            yield Retraction(self._length - self._settled_length)
            self._length = self._settled_length
            self._unsettled.clear()
        self._abandoned = False
