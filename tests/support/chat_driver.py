"""Drives an adapter through a session's turns as the engine would, without the engine."""

import re
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import psutil

from tests.support.client import wait_for
from turnwire.adapters import AgentError, Attachment, Message, Retraction, State, Text, Turn
from turnwire.adapters.acp import Acp
from turnwire.adapters.process.orphans import WORKER_VARIABLE

FAKE_AGENT = str(Path(__file__).with_name("fake_agent.py"))


@dataclass
class Outcome:
    turn: Turn
    events: list = field(default_factory=list)
    permissions: list = field(default_factory=list)
    error: str | None = None

    def of(self, kind):
        return [event for event in self.events if isinstance(event, kind)]

    @property
    def text(self):
        text = ""
        for event in self.of(Text | Retraction):
            text = text + event.text if isinstance(event, Text) else text[: -event.length]
        return text


class Chat:
    """One session: it keeps the state, the history and the warm process from turn to turn."""

    def __init__(self, adapter, workspace):
        workspace.mkdir(exist_ok=True)
        self.adapter, self.workspace = adapter, workspace
        self.state, self.warm, self.last = {}, None, None
        self.history, self.seen = [], 0
        self._pool = ThreadPoolExecutor(1)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        if self.last:
            self.last.turn.cancel.request()
        self._pool.shutdown()
        self.cool()

    def say(self, text, **options):
        return self.start(text, **options).result()

    def start(self, text, allow=True, **fields):
        """Run a turn in the background. `allow` answers each approval: a bool, or a function."""

        def approve(permission):
            outcome.permissions.append(permission)
            return allow(permission) if callable(allow) else allow

        defaults = {"workspace": self.workspace, "state": self.state, "warm": self.warm, "approve": approve}
        turn = Turn(
            text=text,
            history=lambda limit: self.history,
            missed=lambda: self.history[self.seen :],
            **defaults | fields,
        )
        outcome = self.last = Outcome(turn)
        return self._pool.submit(self._run, outcome)

    def cancel(self):
        self.last.turn.cancel.request()

    def cool(self):
        """Close the warm process, as an idle time-out or a restart does."""
        if self.warm:
            self.warm.close()
        self.warm = None

    @property
    def process(self):
        return psutil.Process(self.warm.process.pid)

    def _run(self, outcome):
        try:
            for event in self.adapter.run(outcome.turn):
                outcome.events.append(event)
        except AgentError as error:
            outcome.error = str(error)
        finally:
            self.warm = outcome.turn.warm
        self.history += [
            Message("user", [Text(outcome.turn.text)]),
            Message("assistant", [Text(outcome.text)]),
        ]
        if states := outcome.of(State):
            self.state, self.seen = states[-1].data, len(self.history)
        return outcome


def fake_agent(*on_start, **settings):
    return Acp(Acp.Settings(command=[sys.executable, FAKE_AGENT, *on_start], **settings))


def with_image(data, name="photo.png"):
    """The fields of a turn that has this PNG."""
    return {"attachments": [Attachment("id", name, "image/png", len(data))], "read": lambda attachment: data}


def put(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)


# Three processes that ignore SIGTERM: a plain child, one in a session of its own, and a daemon that
# has also lost its parent and its environment. Each leaves its pid in a file.
STUBBORN = """trap '' TERM
sh -c 'echo $$ > 1.pid; exec sleep 300' &
setsid sh -c 'echo $$ > 2.pid; exec sleep 300' &
(env -i setsid sh -c 'echo $$ > 3.pid; exec sleep 300' &)
wait"""


def stubborn_processes(folder):
    """Wait for `STUBBORN` to have started in `folder`."""
    files = [folder / f"{number}.pid" for number in (1, 2, 3)]
    wait_for(lambda: all(file.exists() and file.read_text().endswith("\n") for file in files), 90)
    return [process_in(folder, int(file.read_text())) for file in files]


def process_in(folder, pid):
    """The process that works in `folder` and knows itself by this pid, which in a sandbox is not ours."""
    [process] = [each for each in psutil.process_iter() if _place_and_own_pid(each) == (str(folder), pid)]
    return process


def _place_and_own_pid(process):
    with suppress(psutil.Error, OSError):
        status = Path(f"/proc/{process.pid}/status").read_text()
        return process.cwd(), int(re.search(r"NSpid:.*\b(\d+)", status)[1])


def processes_tagged(worker_tag):
    everyone = psutil.process_iter(["environ"])
    return [each for each in everyone if (each.info["environ"] or {}).get(WORKER_VARIABLE) == worker_tag]
