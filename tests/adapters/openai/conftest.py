from pathlib import Path

import pytest

from turnwire.adapters import AgentError, Attachment, Message, State, Text, Turn
from turnwire.adapters.openai import OpenAI
from turnwire.adapters.turn import Cancel
from turnwire.engine.history.messages import fold


class NotedWaits(Cancel):
    """A cancel whose waits take no time."""

    def __init__(self):
        super().__init__()
        self.waits = []

    def wait(self, seconds):
        self.waits.append(seconds)
        return self.requested


class Session:
    """Keeps an adapter's history and state from turn to turn, as the engine does."""

    def __init__(self, adapter):
        self.adapter = adapter
        self.history, self.state, self.events = [], {}, []
        self.cancel = NotedWaits()

    def say(self, text, *images):
        """Run a turn, and return its answer. An image is a name, which is its content too."""
        self.events = []
        files = [Attachment(name, name, "image/png", len(name)) for name in images]
        turn = Turn(text=text, workspace=Path(), state=self.state, cancel=self.cancel, history=self._last)
        turn.attachments, turn.read = files, lambda image: image.name.encode()
        try:
            for event in self.adapter.run(turn):
                self.events.append(event)
        finally:
            answer = Message("assistant", fold(self.events))
            self.history += [Message("user", [Text(text)], attachments=files), answer]
            self.state = next((event.data for event in reversed(self.of(State))), self.state)
            self.waits, self.cancel = self.cancel.waits, NotedWaits()
        return answer.text

    def fail(self, text, *images):
        """Run a turn that must fail, and return its error."""
        with pytest.raises(AgentError) as raised:
            self.say(text, *images)
        prompt, answer = self.history[-2:]
        prompt.unanswered = not answer.parts
        return raised.value

    def of(self, kind):
        return [event for event in self.events if isinstance(event, kind)]

    def _last(self, limit):
        return [message for message in self.history[-limit:] if message.parts] if limit else []


@pytest.fixture
def agent(model):
    return lambda **given: OpenAI(OpenAI.Settings(**{"base_url": f"{model.url}/v1", "model": "m", **given}))


@pytest.fixture
def session(agent):
    """Opens a `Session` with an agent. If it has `others`, all of them can hand off to each other."""

    def start(others=None, **settings):
        tables = {"first": settings, **(others or {})}
        agents = {
            name: agent(handoffs=[other for other in tables if other != name], **table)
            for name, table in tables.items()
        }
        for adapter in agents.values():
            adapter.link(agents)
        return Session(agents["first"])

    return start
