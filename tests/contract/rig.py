"""A real runtime behind a real server, and one session on it."""

import json
import os
import shutil
import time
import uuid
from contextlib import suppress
from dataclasses import dataclass
from typing import get_args

import psutil

from tests.support.client import TIMEOUT, wait_for
from tests.support.mock_model import MockModel
from tests.support.runtimes import Runtime
from tests.support.server import Server, alive
from turnwire.adapters.contract import Ability
from turnwire.adapters.registry import adapter_class

#: Each runtime, with its set-up in `tests.support.runtimes`.
RUNTIMES = {
    "claude_code": "claude_code",
    "codex": "codex",
    "acp": "opencode",
    "openclaw": "openclaw",
    "openai": "openai",
}


def abilities(runtime):
    """All that the runtime's adapter declares."""
    adapter = adapter_class(runtime)
    flags = {flag for flag in ("rewinds", "spawns_process", "can_continue") if getattr(adapter, flag)}
    return {*get_args(Ability), *adapter.modes, *flags} - adapter.cannot


@dataclass
class Rig:
    runtime: Runtime
    model: MockModel
    server: Server
    #: What another server needs to be like this one.
    options: dict

    @property
    def is_sandboxed(self):
        return "sandbox" in self.runtime.settings

    @property
    def agent_home(self):
        """Where the runtime keeps the sessions of this server's local user."""
        own = self.server.sandbox_of() / "homes" / self.runtime.name
        return own if self.is_sandboxed else self.runtime.home

    def can(self, ability):
        return ability in abilities(self.runtime.name)

    def told(self, *texts):
        """How often each text was in the model's last request."""
        return [self.model.requests[-1].text.count(text) for text in texts]


class Chat:
    """A session in a project of its own, or else in the workspace that the user's sandboxes share."""

    def __init__(self, server):
        self.server = server
        self.project = uuid.uuid4().hex
        self.is_sandboxed = server.settings["agents"].get(server.settings["agent_name"], {}).get("sandbox")
        self.workspace = (
            server.sandbox_of() / "workspace" if self.is_sandboxed else server.projects / self.project
        )
        self.workspace.mkdir(parents=True, exist_ok=True)
        if self.is_sandboxed and "sandbox_user" not in server.settings:
            server.give(server.sandbox_of().parents[1])
        self.session_id = None

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.server.request("DELETE", f"/api/sessions/{self.session_id}")  # and so its warm process
        if self.is_sandboxed:
            wait_for(lambda: not self.processes)
            shutil.rmtree(self.workspace, ignore_errors=True)

    def start(self, text, **fields):
        if self.is_sandboxed:
            self.server.give(self.workspace)
        stream = self.server.start(text, session_id=self.session_id, agent_id=self.project, **fields)
        self.session_id = stream.session_id
        return stream

    def say(self, text, **fields):
        """A turn that must succeed."""
        stream = self.start(text, **fields).finish()
        assert (stream.last.event, stream.last.data.get("finish_reason")) == ("done", "stop"), stream.last
        return stream

    def fail(self, text, **fields):
        """The message of a turn that must fail."""
        return error_of(self.start(text, **fields))

    def stop(self, stream, gone=lambda: True):
        """Cancel a turn. It must end, and its work be `gone`, within the promised 2 seconds."""
        self.server.cancel(stream.ids)
        began = time.monotonic()
        assert stream.finish().last.data.get("finish_reason") == "cancelled", stream.last
        wait_for(gone)
        # With more to run than there are cores, everything takes that much longer.
        assert time.monotonic() - began < 2 * max(1, os.getloadavg()[0] / os.cpu_count())

    def answer(self, stream, response, event="permission-request"):
        """Respond to the next request, and return it."""
        request = stream.until(event).data
        assert self.server.respond(stream.ids, request["call_id"], response).status_code == 200
        return request

    def kill(self):
        [process] = self.processes
        process.kill()
        wait_for(lambda: not process.is_running())  # reaped: a zombie's threads may still hold its pipes

    @property
    def history(self):
        return self.server.history(self.session_id)

    @property
    def index(self):
        """The project's index, which is written a moment after a turn has begun or ended."""
        path = self.workspace / ".xo/sessions/sessionslist.json"
        return json.loads(path.read_text()) if path.exists() else {}

    @property
    def processes(self):
        """The agent processes that work in this project."""
        found = []
        for process in (child for worker in self.server.workers for child in worker.children()):
            with suppress(psutil.Error):
                working = process.children()[:1] if self.is_sandboxed else [process]  # the sandbox's init
                if alive(process) and any(each.cwd() == str(self.workspace) for each in working):
                    found.append(process)
        return found


def error_of(stream):
    assert stream.finish().last.event == "agent-error", stream.last
    assert "done" not in stream.events
    return stream.last.data["error_message"]


def read_until(stream, text):
    deadline = time.monotonic() + TIMEOUT  # heartbeats keep the socket's own from ever passing
    while stream.text != text:
        assert next(stream, None) and time.monotonic() < deadline, stream.frames[-5:]
