"""Runs turns on Claude Code, one `claude -p` process per session, over its stream-json protocol."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import orjson

from ..contract import AgentError, Readiness
from ..events import Output
from ..process.adapter import ProcessAdapter, ProcessSettings
from ..process.driver import Driver, SessionLost, Stopped
from ..process.permissions import command_permission, edit_permission
from ..process.pipes import AgentProcess
from ..process.versions import require_version
from ..reading.json_values import Json, content_text, first_text
from ..shaping import Shape
from ..turn import Permission, Question, Turn, is_skill
from .conventions import ClaudeCodeConventions
from .project import PLUGIN, ProjectSkills, deny_rules, local_notes
from .providers import needed_variables
from .translate import EDIT_TOOLS, HOW_TO_LOG_IN, ClaudeTranslator, edited_path

#: Earlier versions ignore `client_composed`, and send the model any file that a prompt names with "@".
LOWEST_VERSION = "2.1.248"

COMMAND_TOOLS = ("Bash", "PowerShell")
READ_TOOLS = ("Read", "Glob", "Grep")
#: These tools would change the mode or the folder without our knowledge, or start unprompted turns.
UNSUPPORTED_TOOLS = "EnterPlanMode,ExitPlanMode,EnterWorktree,CronCreate,ScheduleWakeup,Monitor,Workflow"

#: The longest text to pass as a skill's arguments, since a skill may repeat them many times.
ARGUMENT_CHARACTERS = 20_000

ARGUMENTS = (
    *("--print", "--verbose", "--include-partial-messages"),
    *("--input-format=stream-json", "--output-format=stream-json"),
    # The engine applies the execution mode, so one process serves all four modes, even as root.
    *("--permission-mode=manual", "--permission-prompt-tool=stdio"),
    f"--disallowed-tools={UNSUPPORTED_TOOLS}",
)
ENVIRONMENT = {
    # A sub-agent in the background would go on, and start a turn, after ours has ended.
    "CLAUDE_CODE_DISABLE_BACKGROUND_TASKS": "1",
    # Each command starts in the workspace, so we know what its relative paths mean.
    "CLAUDE_BASH_MAINTAIN_PROJECT_WORKING_DIR": "1",
    "CLAUDE_CODE_ADDITIONAL_DIRECTORIES_CLAUDE_MD": "1",
}
OVERRIDES: Json = {
    # An "ask" rule overrides any "allow" rule, and also Claude Code's own list of harmless commands.
    "permissions": {"ask": [*COMMAND_TOOLS, *EDIT_TOOLS, "mcp__*"]},
    # Shell commands that are embedded in a skill's text have no way to ask for approval.
    "disableSkillShellExecution": True,
}


class ClaudeCodeSettings(ProcessSettings):
    cli_path: str = "claude"
    model: str | None = None
    #: Load the project's own `.claude/settings.json` and `.mcp.json`, whose commands run without approval.
    project_hooks: bool = False


class Launch(NamedTuple):
    """What a process is started with. A change to the project's skills or rules needs a new process."""

    basics: object
    skills: ProjectSkills
    deny_rules: list[str]


class ClaudeCode(ProcessAdapter):
    Settings = ClaudeCodeSettings
    settings: ClaudeCodeSettings

    conventions = ClaudeCodeConventions()
    rewinds = True
    title = "Claude Code"
    how_to_install = "Install it (`npm install -g @anthropic-ai/claude-code`), or set CLAUDE_CLI_PATH."

    @property
    def program(self) -> str:
        return self.settings.cli_path

    def own_variables(self) -> Sequence[str]:
        return "ANTHROPIC_*", "CLAUDE_CODE_*", "CLAUDE_CONFIG_DIR", "DISABLE_*", "MAX_THINKING_TOKENS"

    def provider_variables(self) -> Sequence[str]:
        return needed_variables(self.environment(), self.settings.env)

    def launch(self, turn: Turn, shape: Shape) -> Launch:
        return Launch(
            super().launch(turn, shape), ProjectSkills.find(turn.workspace), deny_rules(turn.workspace)
        )

    def connect(self, turn: Turn, shape: Shape, state: Mapping[str, Any]) -> Driver:
        launch, arguments = self.launch(turn, shape), list(ARGUMENTS)
        if model := turn.model or self.settings.model:
            arguments.append(f"--model={model}")
        if state:
            arguments.append(f"--resume={state.get('session')}")
        # This is needed even without a rewind: a killed worker may have left half a turn after that message.
        if message := state.get("message"):
            arguments.append(f"--resume-session-at={message}")

        overrides = dict(OVERRIDES)
        with ExitStack() as cleanup:
            if not self.settings.project_hooks:
                # With the project as an added folder, Claude Code still reads its CLAUDE.md.
                arguments += ["--setting-sources=user", f"--add-dir={turn.workspace}"]
                overrides["permissions"] = OVERRIDES["permissions"] | {"deny": launch.deny_rules}
                folder = Path(cleanup.enter_context(TemporaryDirectory(prefix="turnwire-")))
                if notes := local_notes(turn.workspace):
                    (copy := folder / "notes.md").write_bytes(notes)
                    arguments.append(f"--append-system-prompt-file={copy}")
                if launch.skills.files:
                    arguments.append(f"--plugin-dir={launch.skills.make_plugin(folder)}")
                if launch.skills.may_have_hooks:
                    overrides["disableAllHooks"] = True
            arguments.append(f"--settings={orjson.dumps(overrides).decode()}")
            return ClaudeDriver(self.spawn(arguments, turn, ENVIRONMENT), launch, cleanup.pop_all())


class ClaudeDriver(Driver):
    def __init__(self, process: AgentProcess, launch: object, cleanup: ExitStack) -> None:
        super().__init__(process, launch)
        self._cleanup = cleanup

    def converse(self) -> Iterator[Output]:
        if self.session is None:
            self._version()
        self._send_prompt()
        self.session = first_text(self._await(type="system", subtype="init"), "session_id")
        translator = ClaudeTranslator(self.answer, self.state.get("cost", 0.0))
        try:
            while not translator.finished:
                line = self.receive()
                if line.get("type") == "control_request":
                    self._serve(line)
                else:
                    yield from translator.translate(line)
        except (AgentError, Stopped):
            yield from translator.unreported_usage()
            raise
        finally:
            if translator.last_message:
                self.position = {"message": translator.last_message, "cost": translator.cost_so_far}

    def interrupt(self) -> bool:
        self._control("interrupt")
        return self.session is not None

    def readiness(self) -> Readiness:
        version = self._version()
        account = self._call("initialize").get("account")
        if first_text(account, "tokenSource") == "none" and not first_text(account, "apiKeySource"):
            return Readiness(False, f"Claude Code is not logged in. {HOW_TO_LOG_IN}", version)
        return Readiness(True, version=version)

    def close(self) -> None:
        super().close()
        self._cleanup.close()

    def _version(self) -> str:
        """The program's version, if it is recent enough. Only recent ones also give it in `initialize`."""
        version = first_text(self._call("get_binary_version"), "version")
        require_version(self.process.name, version, LOWEST_VERSION)
        return version

    def _send_prompt(self) -> None:
        texts, skill = [self.prompt()], None
        if self.turn.skill:
            skill = self._find_skill(self.turn.skill)
            call, text = f"/{skill or self.turn.skill}", self.turn.text
            # Text after the skill's name fills `$ARGUMENTS`, but Claude Code would expand "@path" and "/name"
            # in it.
            if skill and not re.search(r"@|^\W*/", text) and len(text) <= ARGUMENT_CHARACTERS:
                texts = [texts[0].removesuffix(text), f"{call} {text}"]
            else:
                texts.append(call)
        content = [{"type": "text", "text": text} for text in texts if text]
        # `client_composed` keeps "/clear" from being a command and "@path" from reading a file.
        # Without it, only the last block is searched for those.
        self.process.send(
            {"type": "user", "client_composed": not skill, "message": {"role": "user", "content": content}}
        )

    def _find_skill(self, name: str) -> str | None:
        """The skill's full name. Claude Code's own commands, such as `clear`, are not skills."""
        commands = [
            entry for entry in self._call("initialize").get("commands", []) if not entry.get("builtin")
        ]
        for entry in [*commands, *self._call("reload_skills").get("skills", [])]:
            names = [first_text(entry, "name"), *entry.get("aliases", [])]
            if any(is_skill(name, known.removeprefix(f"{PLUGIN}:")) for known in names):
                return first_text(entry, "name")
        return None

    def _await(self, **fields: str) -> Json:
        """The next line with these fields, before a turn has begun."""
        while not fields.items() <= (line := self.receive()).items():
            if line.get("type") == "result":
                if self.state and self.session is None:
                    raise SessionLost
                raise AgentError(f"Claude Code did not start the turn: {content_text(line.get('errors'))}")
        return line

    def _control(self, subtype: str) -> None:
        self.process.send({"type": "control_request", "request_id": subtype, "request": {"subtype": subtype}})

    def _call(self, subtype: str) -> Json:
        self._control(subtype)
        match self._await(type="control_response"):
            case {"response": {"response": dict(result)}}:
                return result
        return {}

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
                    answers = _answers([first_text(question, "question") for question in questions], answer)
                    return {"behavior": "allow", "updatedInput": {**arguments, "answers": answers}}
                refusal = "The user did not answer."
            case _:
                if self.turn.approve(_permission(call_id, tool, arguments, self.turn)):
                    return {"behavior": "allow", "updatedInput": arguments}
                refusal = "This session is read-only." if self.turn.mode == "plan" else "The user refused."
        return {"behavior": "deny", "message": refusal, "interrupt": self.turn.cancel.requested}


def _answers(questions: list[str], text: str) -> dict[str, str]:
    """Split the user's text into one answer per question.

    Each line answers one question, and may start by repeating it. If the number of lines differs, the whole
    text answers every question.
    """
    if len(lines := text.split("\n")) != len(questions):
        return dict.fromkeys(questions, text)
    return {
        asked: line.removeprefix(f"{asked} ").strip() for asked, line in zip(questions, lines, strict=True)
    }


def _permission(call_id: str, tool: str, arguments: Json, turn: Turn) -> Permission:
    if tool in COMMAND_TOOLS:
        return command_permission(turn, call_id, tool, arguments)
    if tool in EDIT_TOOLS:
        return edit_permission(turn, call_id, tool, arguments, [edited_path(arguments)])
    if tool in READ_TOOLS and (path := first_text(arguments, "file_path", "path")):
        return Permission(call_id, tool, "read", [path], arguments)
    return Permission(call_id, tool, "other", [first_text(arguments, "url", "pattern") or tool], arguments)
