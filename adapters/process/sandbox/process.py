"""An agent's process in a sandbox.

bubblewrap is our child. It starts the sandbox's init, whose end is the end of all that is inside.
"""

import ctypes
import os
import select
import signal
import socket
import subprocess
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Future
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any

import psutil

from ....concurrency import offload, spawn
from ...contract import AgentError
from ...events import Output, ToolResult, Usage
from ...turn import Cancel, Turn
from ...workspace import unlock
from ..driver import TICK_SECONDS, Stopped
from ..pipes import AgentProcess, Exited
from . import diagnosis
from .account import other_account
from .allowance import allowances_for
from .launch import Contents, Launch
from .ports import serve
from .proxy import Proxy
from .relay import Relay
from .settings import SandboxSettings

START_SECONDS = 20


class SandboxedProcess(AgentProcess):
    def __init__(
        self, name: str, settings: SandboxSettings, turn: Turn, contents: Contents, tags: Mapping[str, str]
    ) -> None:
        bubblewrap, account = diagnosis.bubblewrap(), other_account(settings.sandbox_user)
        self._account, self._closed = account, Cancel()
        self._relay = Relay(contents.providers)
        #: This reference keeps them in force between turns.
        self._allowances = user = allowances_for(turn)
        if account:
            for folder in turn.workspace, contents.home, *contents.handed:
                offload(partial(account.take_over, folder))
        for folder in turn.workspace, contents.home:
            unlock(folder)
        channel, inner_end = socket.socketpair()
        with channel:
            with inner_end, ExitStack() as files:
                launch = Launch(settings, turn, contents, files)
                command = launch.command(bubblewrap, account, inner_end.fileno())
                self._passed = [inner_end.fileno(), *launch.descriptors]
                # The sandbox can read bubblewrap's own environment, so that holds only the tags.
                super().__init__(name, command, cwd=Path("/"), env=tags, max_line_bytes=turn.max_line_bytes)
            try:
                relay, proxy = self._await_ports(channel, turn.cancel)
            except BaseException:
                self.close()
                raise
        answer_proxy = Proxy(settings, user.lookups, self._closed).answer
        spawn(partial(serve, relay, self._relay.answer, user.relay_connections, self._closed))
        spawn(partial(serve, proxy, answer_proxy, user.proxy_connections, self._closed))

    def during(self, turn: Turn, events: Iterator[Output]) -> Iterator[Output]:
        """The relay counts the tokens, since a tool can call the model, and can forge the agent's report."""
        with self._relay.open_for(turn):
            for event in events:
                if self._account and type(event) is ToolResult and event.call_id in turn.function_calls:
                    # The operator's function has run as root, and the agent may need what it has written.
                    with suppress(OSError):
                        offload(partial(self._account.take_contents, turn.workspace))
                yield Usage(cost=event.cost, model=event.model) if type(event) is Usage else event

    def close(self) -> None:
        try:
            super().close()
        finally:
            self._closed.request()

    def _start(self, command: Sequence[str], **options: Any) -> "subprocess.Popen[bytes]":
        """Linux ends the sandbox with the thread that started it, so that thread lasts until `close`."""
        started: Future[subprocess.Popen[bytes]] = Future()
        # If SIGTERM ended bubblewrap, the agent would be killed with no time to save its session.
        options["preexec_fn"] = partial(ctypes.CDLL(None).signal, int(signal.SIGTERM), int(signal.SIG_IGN))

        def be_parent() -> None:
            try:
                started.set_result(subprocess.Popen(command, pass_fds=self._passed, **options))
            except BaseException as error:
                started.set_exception(error)
            else:
                self._closed.wait(None)

        threading.Thread(target=be_parent, daemon=True).start()
        return started.result()

    def _await_ports(self, channel: socket.socket, cancel: Cancel) -> list[socket.socket]:
        poll, deadline = select.poll(), time.monotonic() + START_SECONDS
        poll.register(channel, select.POLLIN)
        while not poll.poll(TICK_SECONDS * 1000):
            if cancel.requested:
                raise Stopped
            if time.monotonic() > deadline:
                raise AgentError(f"The sandbox did not start within {START_SECONDS} seconds.")
        _, descriptors, _, _ = socket.recv_fds(channel, 1, 2)
        if not descriptors:
            raise diagnosis.failure(self._exit_status(), self._complaint())
        with suppress(psutil.Error):  # a tool could erase the tags of the init, by which it is found
            self._roots += psutil.Process(self.pid).children()
        for descriptor in descriptors:
            os.set_inheritable(descriptor, False)
        return [socket.socket(fileno=descriptor) for descriptor in descriptors]

    def _exit_status(self) -> int | None:
        """bubblewrap reports a signal as a shell does."""
        status = super()._exit_status()
        return 128 - status if status and status - 128 in signal.valid_signals() else status

    def _exited(self) -> Exited:
        error = super()._exited()
        hint = diagnosis.hint(self._exit_status(), str(error))
        return Exited(f"{str(error).rstrip('.')}. {hint}") if hint else error
