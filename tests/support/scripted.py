"""A runtime for faults, load and the edges of the APIs: its prompt is the script that it follows."""

import json
import os
import re
import time
from pathlib import Path

from turnwire import adapters
from turnwire.adapters import Adapter, AgentError, AgentSettings, Permission, Question, Text


def script(*steps):
    """A step is a text to say, or a list: the name of a method of `Steps`, then its arguments."""
    return json.dumps(steps)


def counted(count):
    """The text of the step `["count", count]`."""
    return "".join(f"{number} " for number in range(count))


class Gate:
    """Holds scripted turns at one step, until the test lets them go."""

    def __init__(self, path):
        self.step = ["wait_for", str(path)]
        self.open = path.touch

    def between(self, before="before ", after="after"):
        return script(before, self.step, after)


class ScriptedSettings(AgentSettings):
    #: A file to which each turn adds a line of JSON, with all that it was given.
    record: Path | None = None
    #: A pattern for the models that a client may choose. Without it, `model` is ignored.
    models: str | None = None


class Scripted(Adapter):
    """A prompt that is no script is said back. After a pause, the step that was under way starts again."""

    Settings = ScriptedSettings
    can_continue = True

    def check_model(self, model):
        if self.settings.models and not re.fullmatch(self.settings.models, model):
            raise ValueError(f"expected {self.settings.models}")
        return model if self.settings.models else None

    def run(self, turn):
        if self.settings.record:
            _record(turn, self.settings.record)
        steps = json.loads(turn.text) if turn.text.startswith(('["', "[[", "[]")) else [turn.text]
        continues = getattr(turn, "continues", False)  # this adapter also runs on earlier releases
        first = (
            turn.state["step"] if continues and turn.resumption and turn.resumption.known is not None else 0
        )
        for number, step in enumerate(steps[first:], first):
            if turn.cancel.requested:
                return
            if continues:
                yield adapters.State({"step": number})
            name, *arguments = ["say", step] if isinstance(step, str) else step
            yield from getattr(Steps(turn), name)(*arguments) or ()


def _record(turn, path):
    names = ("text", "user", "mode", "model", "skill", "workspace", "home", "state")
    history = [[message.role, message.text] for message in turn.history(None)]
    given = {name: getattr(turn, name) for name in names} | {"history": history}
    with path.open("a") as file:
        file.write(json.dumps(given, default=str) + "\n")


class Steps:
    def __init__(self, turn):
        self.turn = turn

    def say(self, text, times=1):
        yield Text(text * times)

    def count(self, count, pause=0, padding=0):
        for number in range(count):
            yield Text(f"{number} " + "." * padding)
            if self.turn.cancel.wait(pause) if pause else self.turn.cancel.requested:
                return

    def event(self, name, *arguments):
        yield getattr(adapters, name)(*arguments)

    def open_session(self, name):
        if note_session := getattr(self.turn, "note_session", None):
            note_session(name)
        yield adapters.State({"session": name})

    def result(self, call_id, text, times):
        yield adapters.ToolResult(call_id, "read", text * times)

    def key(self):
        yield Text(self.turn.session_id)

    def write(self, path, text, announce=True):
        (self.turn.workspace / path).write_text(text)
        if announce:
            yield adapters.File(path)

    def retry(self, seconds):
        yield adapters.events.Retrying(seconds)

    def overflow(self):
        raise adapters.contract.ContextOverflow("The prompt is too long")

    def sleep(self, seconds):
        self.turn.cancel.wait(seconds)

    def hang(self, seconds):
        """Deaf to a cancel."""
        time.sleep(seconds)

    def wait_for(self, path):
        while not (Path(path).exists() or self.turn.cancel.wait(0.02)):
            continue

    def approve(self, call_id, tool="shell", kind="command", pattern="make"):
        allowed = self.turn.approve(Permission(call_id, tool, kind, [pattern], {"command": pattern}))
        yield Text("allowed " if allowed else "refused ")

    def call(self, call_id, command="make", seconds=0):
        """A tool that asks first, and is not run again if it may have run."""
        parts = self.turn.resumption.parts if self.turn.resumption else ()
        if any(isinstance(part, adapters.ToolResult) and part.call_id == call_id for part in parts):
            return
        yield adapters.ToolCall(call_id, "shell", {"command": command})
        allowed = self.turn.approve(Permission(call_id, "shell", "command", [command], {"command": command}))
        ran = allowed and not self.turn.cancel.wait(seconds)
        yield adapters.ToolResult(call_id, "shell", "ran" if ran else "did not run", not ran)

    def ask(self, call_id):
        yield Text(str(self.turn.ask(Question(call_id, "ask", [{"question": "Which?"}]))))

    def describe(self):
        """Says, as JSON, what the turn was given."""
        turn = self.turn
        history = [[message.role, message.text] for message in turn.history(None)]
        given = {"workspace": str(turn.workspace), "mode": turn.mode, "skill": turn.skill}
        yield Text(json.dumps(given | {"history": history, "pid": os.getpid()}))

    def fail(self, message):
        raise AgentError(message)

    def crash(self):
        raise ZeroDivisionError

    def exit(self):
        raise SystemExit
