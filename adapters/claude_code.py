"""Runs turns on Claude Code, one `claude -p` process per session, over its stream-json protocol."""

import uuid
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import orjson

from .claude_code_events import EDIT_TOOLS, HOW_TO_LOG_IN, ClaudeTranslator, edited_path
from .client import Client, SessionLost
from .contract import AgentError, Readiness
from .edits import edit_kind
from .events import Output
from .process import Json
from .process_adapter import ProcessAdapter, ProcessSettings
from .turn import Permission, Question, Turn
from .wire import first_text

COMMAND_TOOLS = ("Bash", "PowerShell", "Monitor")
READ_TOOLS = ("Read", "Glob", "Grep")
#: These would change the mode or the folder behind our back, or start turns that nobody asked for.
UNSUPPORTED_TOOLS = ("EnterPlanMode", "ExitPlanMode", "EnterWorktree", "CronCreate", "ScheduleWakeup")

ARGUMENTS = (
    *("--print", "--verbose", "--include-partial-messages"),
    *("--input-format=stream-json", "--output-format=stream-json"),
    # The engine applies the execution mode, so one process serves all four, even as root.
    *("--permission-mode=manual", "--permission-prompt-tool=stdio"),
    "--disallowed-tools=" + ",".join(UNSUPPORTED_TOOLS),
)


class ClaudeCodeSettings(ProcessSettings):
    cli_path: str = "claude"
    model: str | None = None
    #: Load the project's own `.claude/settings.json` and `.mcp.json`, whose commands run unasked.
    project_hooks: bool = False


class ClaudeCode(ProcessAdapter):
    Settings = ClaudeCodeSettings
    settings: ClaudeCodeSettings

    rewinds = True
    title = "Claude Code"
    how_to_install = "Install it (`npm install -g @anthropic-ai/claude-code`), or set CLAUDE_CLI_PATH."

    @property
    def program(self) -> str:
        return self.settings.cli_path

    def own_variables(self) -> Sequence[str]:
        return "ANTHROPIC_*", "CLAUDE_CODE_*", "CLAUDE_CONFIG_DIR", "DISABLE_*", "MAX_THINKING_TOKENS"

    def environment(self) -> dict[str, str]:
        return super().environment() | {
            # A sub-agent in the background would go on, and start a turn, after ours has ended.
            "CLAUDE_CODE_DISABLE_BACKGROUND_TASKS": "1",
            "CLAUDE_CODE_ADDITIONAL_DIRECTORIES_CLAUDE_MD": "1",
        }

    def connect(self, turn: Turn, state: Mapping[str, Any]) -> Client:
        # An "ask" rule beats any "allow" rule, and Claude Code's own list of harmless commands.
        overrides: Json = {"permissions": {"ask": [*COMMAND_TOOLS, *EDIT_TOOLS, "mcp__*"]}}
        arguments = list(ARGUMENTS)
        if not self.settings.project_hooks:
            # As an added folder, the project still gives its CLAUDE.md and its skills.
            arguments += ["--setting-sources=user", f"--add-dir={turn.workspace}"]
            overrides["disableSkillShellExecution"] = True
        arguments.append(f"--settings={orjson.dumps(overrides).decode()}")
        if model := turn.model or self.settings.model:
            arguments.append(f"--model={model}")
        if state:
            arguments.append(f"--resume={state.get('session')}")
        # Always, not only to rewind: a worker that was killed may have left half a turn after it.
        if message := state.get("message"):
            arguments.append(f"--resume-session-at={message}")
        return ClaudeClient(self.spawn(arguments, turn), self.launch(turn))


class ClaudeClient(Client):
    def converse(self) -> Iterator[Output]:
        prompt_id = str(uuid.uuid4())
        self.process.send({"type": "user", "uuid": prompt_id, **self._user_message()})
        self._await_start()
        translator = ClaudeTranslator(self.answer, self.state.get("cost", 0.0))
        try:
            while not translator.finished:
                line = self.receive()
                if line.get("type") == "control_request":
                    self._serve(line)
                else:
                    yield from translator.translate(line)
        finally:
            if translator.last_message:
                self.position = {"message": translator.last_message, "cost": translator.cost_so_far}

    def interrupt(self) -> bool:
        self._control("interrupt")
        return self.session is not None

    def readiness(self) -> Readiness:
        account = self._control_result("initialize").get("account")
        version = first_text(self._control_result("get_binary_version"), "version") or None
        match account:
            case {"tokenSource": "none", **others} if not first_text(others, "apiKeySource"):
                return Readiness(False, f"Claude Code is not logged in. {HOW_TO_LOG_IN}", version)
        return Readiness(True, version=version)

    def _user_message(self) -> Json:
        if self.turn.skill is None:
            # `client_composed` keeps "/clear" from being a command, and "@path" from reading a file.
            return {"client_composed": True, "message": {"role": "user", "content": self.prompt()}}
        # Only the last block is looked at for those.
        blocks = [{"type": "text", "text": text} for text in (self.prompt(), f"/{self.turn.skill}")]
        return {"message": {"role": "user", "content": blocks}}

    def _await_start(self) -> None:
        """Wait for the `init` that opens each turn. A session that cannot be resumed fails before it."""
        resuming = bool(self.state) and self.session is None
        while True:
            match self.receive():
                case {"type": "system", "subtype": "init", "session_id": str(session)}:
                    self.session = session
                    return
                case {"type": "result"} if resuming:
                    raise SessionLost
                case {"type": "result"} as result:
                    raise AgentError(f"Claude Code did not start the turn: {result.get('errors')}")

    def _control(self, subtype: str) -> None:
        self.process.send({"type": "control_request", "request_id": subtype, "request": {"subtype": subtype}})

    def _control_result(self, subtype: str) -> Json:
        self._control(subtype)
        while True:
            match self.receive():
                case {"type": "control_response", "response": dict(reply)}:
                    return dict(reply.get("response") or {})

    def _serve(self, line: Json) -> None:
        reply: Json
        match line.get("request"):
            case {"subtype": "can_use_tool", "tool_name": str(tool), "input": dict(arguments), **request}:
                decision = self._decide(first_text(request, "tool_use_id"), tool, arguments)
                reply = {"subtype": "success", "response": decision}
            case _:
                reply = {"subtype": "error", "error": "This client does not support the request."}
        reply["request_id"] = line.get("request_id")
        self.process.send({"type": "control_response", "response": reply})

    def _decide(self, call_id: str, tool: str, arguments: Json) -> Json:
        match tool, arguments.get("questions"):
            case "AskUserQuestion", list(questions):
                if (answer := self.turn.ask(Question(call_id, tool, questions))) is not None:
                    answers = {first_text(question, "question"): answer for question in questions}
                    return {"behavior": "allow", "updatedInput": {**arguments, "answers": answers}}
                refusal = "The user did not answer."
            case _:
                if self.turn.approve(_permission(call_id, tool, arguments, self.turn)):
                    return {"behavior": "allow", "updatedInput": arguments}
                refusal = "This session is read-only." if self.turn.mode == "plan" else "The user refused."
        return {"behavior": "deny", "message": refusal, "interrupt": self.turn.cancel.requested}


def _permission(call_id: str, tool: str, arguments: Json, turn: Turn) -> Permission:
    if tool in COMMAND_TOOLS:
        return Permission(call_id, tool, "command", [first_text(arguments, "command")], arguments)
    if tool in EDIT_TOOLS:
        paths = [edited_path(arguments)]
        return Permission(call_id, tool, edit_kind(paths, turn), paths, arguments)
    if tool in READ_TOOLS and (path := first_text(arguments, "file_path", "path")):
        return Permission(call_id, tool, "read", [path], arguments)
    return Permission(call_id, tool, "other", [first_text(arguments, "url", "pattern") or tool], arguments)
