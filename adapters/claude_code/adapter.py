"""Runs turns on Claude Code, one `claude -p` process per session, over its stream-json protocol."""

import os
from collections.abc import Collection, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple
from uuid import uuid4

import orjson

from ..process.adapter import Invocation, ProcessAdapter, ProcessSettings
from ..process.erasure import OwnHome
from ..process.sandbox.provider import ModelAccess
from ..reading.json_values import Json
from ..shaping import Shape
from ..turn import Turn
from . import mcp
from .account import Account
from .clouds import needed_variables
from .conventions import ClaudeCodeConventions
from .driver import ClaudeDriver, Opening
from .erasure import erase
from .homes import HOW_TO_GIVE_A_KEY, Loan, repair, temporary_folder, without_saved_images
from .project import ProjectSkills, deny_rules, local_notes, require_own_instructions

#: These tools would change the mode or the folder without our knowledge, or start unprompted turns.
UNSUPPORTED_TOOLS = "EnterPlanMode,ExitPlanMode,EnterWorktree,CronCreate,ScheduleWakeup,Monitor,Workflow"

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
#: A skill's text could otherwise send the model any file that it names with "@". The model can still read it.
NO_MENTIONS = {"CLAUDE_CODE_DISABLE_FILE_MENTIONS": "1"}
OVERRIDES: Json = {
    # An "ask" rule overrides any "allow" rule, and also Claude Code's own list of harmless commands.
    "permissions": {"ask": ["*"]},
    # Shell commands that are embedded in a skill's text have no way to ask for approval.
    "disableSkillShellExecution": True,
}

#: Claude Code forgets these on a resume. The account's and the project's MCP servers go too.
NO_TOOLS_ARGUMENTS = ("--tools=", "--strict-mcp-config", "--disable-slash-commands")
NO_TOOLS_ENVIRONMENT = {
    # Instructions for a coding agent, which can also pull in any file that they name.
    "CLAUDE_CODE_DISABLE_CLAUDE_MDS": "1",
    "CLAUDE_CODE_DISABLE_AUTO_MEMORY": "1",
    "CLAUDE_CODE_DISABLE_GIT_INSTRUCTIONS": "1",
    # A result of over 50,000 characters would go to a file that the model cannot read. These cut it instead.
    "ENABLE_MCP_LARGE_OUTPUT_FILES": "0",
    "MAX_MCP_OUTPUT_TOKENS": "12000",
}


class ClaudeCodeSettings(ProcessSettings):
    cli_path: str = "claude"
    model: str | None = None


class Launch(NamedTuple):
    """What a process is started with. A change to the project's skills or rules needs a new process."""

    basics: object
    skills: ProjectSkills
    deny_rules: list[str]


class ClaudeCode(ProcessAdapter[ClaudeDriver]):
    Settings = ClaudeCodeSettings
    settings: ClaudeCodeSettings

    conventions = ClaudeCodeConventions()
    rewinds = True
    reports_each_call = True
    title = "Claude Code"
    how_to_install = (
        "Install it (`npm install -g @anthropic-ai/claude-code`), or set `cli_path` or CLAUDE_CLI_PATH."
    )

    def __init__(self, settings: ClaudeCodeSettings | None = None) -> None:
        super().__init__(settings)
        mcp.check_names(self.toolbox)

    @property
    def program(self) -> str:
        return self.settings.cli_path

    def own_variables(self) -> Sequence[str]:
        return "ANTHROPIC_*", "CLAUDE_CODE_*", "CLAUDE_CONFIG_DIR", "DISABLE_*", "MAX_THINKING_TOKENS"

    def provider_variables(self) -> Sequence[str]:
        return needed_variables(self.environment(), self.settings.env)

    def environment_in(self, home: Path) -> dict[str, str]:
        return self._loan().environment(super().environment_in(home), None if self.is_sandboxed else home)

    def model_access(self) -> ModelAccess:
        return self._loan().through_relay()

    def erase_in(self, home: OwnHome | None, sessions: Collection[str]) -> None:
        account = Account({"HOME": str(home.path)} if home else self.environment())
        variables = {"TMPDIR": f"{home.path}/tmp"} if home else {**account.environment, **account.variables}
        root = variables.get("CLAUDE_CODE_TMPDIR") or variables.get("TMPDIR") or "/tmp"
        cache = account.environment.get("XDG_CACHE_HOME") or f"{account.home}/.cache"
        caches = [cache, f"{account.home}/Library/Caches"]
        self.run_eraser(home, erase, str(account.folder), f"{root}/claude-{os.getuid()}", caches, [*sessions])

    def launch(self, turn: Turn, shape: Shape) -> Launch:
        basics, workspace = super().launch(turn, shape), turn.workspace
        # With `project_hooks`, the project is trusted, and Claude Code reads its settings itself.
        is_strict = not (self.settings.project_hooks or self._owns_its_rules(turn))
        rules = deny_rules(workspace, strict=is_strict)
        if not shape.builtin_tools:
            return Launch(basics, ProjectSkills(workspace, {}), rules)
        if turn.mode != "autonomous":
            require_own_instructions(workspace)
        return Launch(basics, ProjectSkills.find(workspace), rules)

    def connect(self, turn: Turn, shape: Shape, state: Mapping[str, Any]) -> ClaudeDriver:
        launch, session = self.launch(turn, shape), None if state else str(uuid4())
        arguments = [*ARGUMENTS, *self._session_arguments(turn, state, session)]
        overrides, forced = dict(OVERRIDES), NO_MENTIONS | mcp.variables(shape)
        if not shape.builtin_tools:
            arguments += NO_TOOLS_ARGUMENTS
            forced |= NO_TOOLS_ENVIRONMENT

        has_notes = shape.builtin_tools and not self.settings.project_hooks
        notes = local_notes(turn.workspace) if has_notes else None
        loads_settings = (self.settings.project_hooks or not turn.home) and not self._owns_its_rules(turn)
        opening = Opening(session, _prompt_fields(shape, notes), loads_settings=loads_settings)
        if turn.home:
            loan = self._loan()
            if self.is_sandboxed:
                repair(turn.home)
            overrides |= loan.settings(sandboxed=self.is_sandboxed)
            opening = opening._replace(how_to_log_in=HOW_TO_GIVE_A_KEY, has_key=loan.has_key)
            if shape.builtin_tools:
                arguments += [] if self.settings.project_hooks else ["--strict-mcp-config"]
            elif loan.has_key:
                # Only this mode keeps the folder and the OS from the model. It takes no OAuth token.
                forced["CLAUDE_CODE_SIMPLE"] = "1"
                forced |= {} if self.is_sandboxed else without_saved_images(turn.home, turn.workspace)

        folders = []
        with ExitStack() as cleanup:
            if not self.settings.project_hooks:
                # A customer's tools could write settings into their home, so none are loaded from there.
                arguments.append(f"--setting-sources={'' if turn.home else 'user'}")
                overrides["permissions"] = OVERRIDES["permissions"] | {"deny": launch.deny_rules}
                if shape.builtin_tools:
                    parent = temporary_folder(turn.home) if turn.home and not self.is_sandboxed else None
                    folders.append(folder := Path(cleanup.enter_context(self.scratch_folder(turn, parent))))
                    # With the project as an added folder, Claude Code still reads its CLAUDE.md.
                    arguments.append(f"--add-dir={turn.workspace}")
                    if notes and not opening.prompt:
                        (copy := folder / "notes.md").write_bytes(notes)
                        arguments.append(f"--append-system-prompt-file={copy}")
                    if launch.skills.files:
                        arguments.append(f"--plugin-dir={launch.skills.make_plugin(folder)}")
                    if launch.skills.may_have_hooks:
                        overrides["disableAllHooks"] = True
            arguments.append(f"--settings={orjson.dumps(overrides).decode()}")
            process = self.spawn(turn, shape, Invocation(arguments, ENVIRONMENT, forced, folders=folders))
            return ClaudeDriver(process, launch, opening, cleanup.pop_all())

    def _owns_its_rules(self, turn: Turn) -> bool:
        """Such an agent could delete its deny rules, and must not lock its user out by breaking them."""
        return self.is_sandboxed and turn.mode == "autonomous"

    def _session_arguments(self, turn: Turn, state: Mapping[str, Any], new: str | None) -> list[str]:
        arguments = [f"--session-id={new}" if new else f"--resume={state.get('session')}"]
        if model := turn.model or self.settings.model:
            arguments.append(f"--model={model}")
        # This is needed even without a rewind: a killed worker may have left half a turn after that message.
        if message := state.get("message"):
            arguments.append(f"--resume-session-at={message}")
        return arguments

    def _loan(self) -> Loan:
        return Loan(Account(self.environment()), {*self.settings.env, *self.settings.pass_env})


def _prompt_fields(shape: Shape, notes: bytes | None) -> Json:
    # With a snapshot, a session would keep the prompt of its first turn for good.
    fresh = {"systemPromptSnapshot": False}
    if not shape.builtin_tools:
        return {"systemPrompt": [shape.sole_prompt], **fresh}
    if not shape.system_prompt:
        return {}
    # This field takes the place of `--append-system-prompt-file`, so it carries the notes too.
    texts = shape.system_prompt, (notes or b"").decode(errors="replace")
    return {"appendSystemPrompt": "\n\n".join(filter(None, texts)), **fresh}
