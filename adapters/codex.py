"""Runs turns on Codex, one `codex app-server` process per session."""

import os
import re
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from .client import Client, SessionLost
from .codex_events import HOW_TO_LOG_IN, CodexTranslator, changed_paths
from .contract import AgentError, Readiness
from .edits import edit_kind
from .events import Output
from .jsonrpc import CLIENT_INFO, RpcClient, RpcError
from .process import Json
from .process_adapter import ProcessAdapter, ProcessSettings
from .turn import Mode, Permission, Turn
from .wire import first_text

SANDBOXES: dict[Mode, str] = {
    "plan": "read-only",
    "approval": "workspace-write",
    "auto_edit": "workspace-write",
    "autonomous": "danger-full-access",
}
MAX_INPUT_CHARACTERS = 2**20


class CodexSettings(ProcessSettings):
    cli_path: str = "codex"
    model: str | None = None


class Codex(ProcessAdapter):
    Settings = CodexSettings
    settings: CodexSettings

    cannot = frozenset({"questions"})
    rewinds = True
    title = "Codex"
    how_to_install = "Install it (`npm install -g @openai/codex`), or set CODEX_CLI_PATH."

    @property
    def program(self) -> str:
        return self.settings.cli_path

    def own_variables(self) -> Sequence[str]:
        """Its config names the variable that holds each model provider's key."""
        environment = {**os.environ, **self.settings.env}
        home = environment.get("CODEX_HOME") or Path(environment.get("HOME", ""), ".codex")
        keys = []
        with suppress(OSError, ValueError, AttributeError):  # Codex itself reports a bad config
            config = tomllib.loads(Path(home, "config.toml").read_text(encoding="utf-8"))
            keys = [
                first_text(provider, "env_key") for provider in config.get("model_providers", {}).values()
            ]
        return "CODEX_*", "OPENAI_BASE_URL", *keys

    def launch(self, turn: Turn) -> object:
        return super().launch(turn), SANDBOXES[turn.mode]

    def connect(self, turn: Turn, state: Mapping[str, Any]) -> Client:
        client = CodexClient(self.spawn(["app-server"], turn), self.launch(turn))
        client.model = turn.model or self.settings.model
        return client


class CodexClient(RpcClient):
    model: str | None = None
    _translator: CodexTranslator | None = None

    def converse(self) -> Iterator[Output]:
        self._translator = None
        if self.session is None:
            self._open_thread()
        start = self.request("turn/start", {"threadId": self.session, "input": self._input()})
        translator = self._translator = CodexTranslator(self.answer, self.session, self.model)
        for method, params in self.exchange(start):
            match method, params:
                # Until its echo, the prompt is not in the thread.
                case "item/completed", {"item": {"type": "userMessage"}, "threadId": self.session}:
                    self.position = {"turn": params.get("turnId")}
                case str(), _:
                    yield from translator.translate(method, params)
            if translator.finished:
                return

    def interrupt(self) -> bool:
        if turn_id := self._translator and self._translator.turn_id:
            self.request("turn/interrupt", {"threadId": self.session, "turnId": turn_id})
        return bool(turn_id)

    def readiness(self) -> Readiness:
        version = re.search(r"/(\d\S*)", first_text(self._initialize(), "userAgent"))
        problem = self._login_problem()
        return Readiness(not problem, problem, version[1] if version else None)

    def serve(self, method: str, params: Json) -> Json | None:
        call_id = first_text(params, "itemId")
        call = self._translator.calls.get(call_id) if self._translator else None
        arguments = call.arguments if call else {}
        match method:
            case "item/commandExecution/requestApproval":
                command = first_text(params, "command") or first_text(arguments, "command")
                permission = Permission(
                    call_id, "shell", "command", [command], {**arguments, "command": command}
                )
            case "item/fileChange/requestApproval":
                paths = changed_paths(arguments)
                permission = Permission(call_id, "apply_patch", edit_kind(paths, self.turn), paths, arguments)
            case "mcpServer/elicitation/request":
                return {"action": "accept" if self._approve_mcp_call(params) else "decline"}
            case _:
                return None
        if self.turn.approve(permission):
            return {"decision": "accept"}
        return {"decision": "cancel" if self.turn.cancel.requested else "decline"}

    def _approve_mcp_call(self, params: Json) -> bool:
        """Codex asks about an MCP tool with an empty form. A server's own forms are declined."""
        if first_text(params.get("_meta"), "codex_approval_kind") != "mcp_tool_call" or not self._translator:
            return False
        prefix = f"mcp__{params.get('serverName')}__"
        for call in reversed(self._translator.calls.values()):
            if call.name.startswith(prefix) and call.arguments == params["_meta"].get("tool_params", {}):
                return self.turn.approve(
                    Permission(call.call_id, call.name, "other", [call.name], call.arguments)
                )
        return False

    def _initialize(self) -> Json:
        result = self.call(
            "initialize", {"clientInfo": CLIENT_INFO, "capabilities": {"experimentalApi": True}}
        )
        self.notify("initialized", {})
        return result

    def _login_problem(self) -> str:
        match self.call("account/read", {}):
            case {"requiresOpenaiAuth": True} as result if not result.get("account"):
                return f"Codex is not logged in. {HOW_TO_LOG_IN}"
        return ""

    def _open_thread(self) -> None:
        self._initialize()
        if problem := self._login_problem():
            raise AgentError(problem)
        options = {
            "cwd": str(self.turn.workspace),
            "model": self.model,
            "sandbox": SANDBOXES[self.turn.mode],
            "approvalPolicy": "untrusted",  # the one that asks most
            "approvalsReviewer": "user",
        }
        result = self._resume(options) if self.state else self.call("thread/start", options)
        self.session = first_text(result.get("thread"), "id")
        self.model = first_text(result, "model") or self.model

    def _resume(self, options: Json) -> Json:
        thread, last_turn = {"threadId": self.state.get("session")}, self.state.get("turn")
        options = {**options, **thread, "excludeTurns": True}
        # Fork if the thread has gone on past our state, or another worker's process still holds it.
        with suppress(RpcError):
            match self.call("thread/turns/list", {**thread, "limit": 1}):
                case {"data": [{"id": newest}]} if last_turn in (newest, None):
                    return self.call("thread/resume", options)
        try:
            return self.call("thread/fork", {**options, "lastTurnId": last_turn})
        except RpcError as error:
            raise SessionLost from error

    def _input(self) -> list[Json]:
        skill = [f"${self.turn.skill}"] if self.turn.skill else []
        texts = [*skill, self.prompt()]
        if sum(map(len, texts)) > MAX_INPUT_CHARACTERS and (
            context := texts[-1].removesuffix(self.turn.text)
        ):
            item = {"type": "message", "role": "user", "content": [{"type": "input_text", "text": context}]}
            self.call("thread/inject_items", {"threadId": self.session, "items": [item]})
            texts[-1] = self.turn.text
        return [{"type": "text", "text": text} for text in texts]
