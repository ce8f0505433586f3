"""The conversation with one `codex app-server` process: its thread, its turns and its approvals."""

import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import pairwise
from pathlib import Path

from ..blocks import data_url, text_blocks
from ..contract import AgentError, ContextOverflow, Readiness
from ..events import Output, Usage
from ..history import SERVERS_NOTE
from ..process.driver import SessionLost
from ..process.jsonrpc import RpcError
from ..process.permissions import command_permission, edit_permission
from ..process.pipes import AgentProcess
from ..reading.json_values import Json, first_text, table
from ..resumption import GO_ON
from ..turn import Permission, is_skill
from .app_server import AppServer, Start
from .instructions import Instructions
from .modes import asking_config, refuse_allow_rules
from .options import CodexSettings, fingerprint, thread_options
from .restraint import NO_ENVIRONMENT, ToolGuard, restrained_config
from .rollout import Rollout
from .tools import Tools, tool_reply
from .translate import CodexTranslator, changed_paths, command_arguments
from .usage import BudgetChecks, Totals, recorded

MAX_INPUT_CHARACTERS = 2**20
#: What Codex takes for the call of a skill: `$name`, or a link to its file that is labelled `[$anything]`.
MENTION = re.compile(r"\$([\w:-]+)(\]\s*\()?", re.ASCII)


class CodexDriver(AppServer):
    def __init__(self, process: AgentProcess, launch: object, settings: CodexSettings, start: Start) -> None:
        super().__init__(process, launch, start)
        self._settings = settings
        self._tools = Tools(self)
        #: The answer to the `item/tool/call` that has just been run.
        self._tool_reply: Json | None = None
        self._fingerprint = ""
        self._model: str | None = None
        self._config: Json = {}
        self._totals = Totals()
        #: The threads that are being compacted, and have had no tokens counted for it.
        self._compacting: set[str] = set()
        self._guard: ToolGuard | None = None
        #: The digest of the project's instructions as the thread has them.
        self._instructions = ""
        self._translator: CodexTranslator | None = None

    def converse(self) -> Iterator[Output]:
        if len(self.turn.text) > MAX_INPUT_CHARACTERS:
            raise ContextOverflow(f"Codex takes a prompt of at most {MAX_INPUT_CHARACTERS:,} characters.")
        self._translator = None
        if self.session is None:
            self._open_thread()
        self._update_instructions()
        start = self.request("turn/start", {"threadId": self.session, "input": self._input(), **self._limits})
        translator = self._translator = CodexTranslator(self.answer, self.session, self._model, self._totals)
        translator.has_replied = self.turn.resumption is not None  # the answer may be whole already
        checks = BudgetChecks()
        for method, params in self.exchange(start):
            if self._guard and method in ("item/started", "item/completed"):
                self._guard.check_item(table(params, "item"))
            match method, params:
                # The prompt is in the thread only once Codex has echoed it.
                case "item/completed", {"item": {"type": "userMessage"}, "threadId": self.session}:
                    self.position = {"turn": params.get("turnId")}
                    if self._instructions:
                        self.position["instructions"] = self._instructions
                    if self._fingerprint:
                        self.position["shape"] = self._fingerprint
                case "item/tool/call", _:
                    yield from translator.break_for_call()
                    self._tool_reply = yield from self._tools.call(params)
                    if self.turn.cancel.requested:  # or the reply would set off another model request
                        self.interrupt()
                case str(), _:
                    yield from self._metered(method, params, translator.translate(method, params), checks)
            if self._guard and method in ("thread/tokenUsage/updated", "turn/completed"):
                self._guard.check_rollout()
            if method == "item/completed" and params.get("threadId") == self.session:
                yield from self.checkpoint()
            if translator.finished:
                return

    def receive(self) -> Json:
        """A resumed thread reports its token counts once, perhaps while a `call` drops notifications."""
        match message := super().receive():
            case {"params": {"tokenUsage": _} as update} if self._translator is None:
                self._totals.advance(update)
        return message

    def readiness(self) -> Readiness:
        readiness = super().readiness()
        if self.shape.builtin_tools and self._settings.execution_mode != "autonomous":
            refuse_allow_rules(self._read_config({})[1])
        return readiness

    def interrupt(self) -> bool:
        if turn_id := self._translator and self._translator.turn_id:
            self.request("turn/interrupt", {"threadId": self.session, "turnId": turn_id})
        return bool(turn_id)

    def serve(self, method: str, params: Json) -> Json | None:
        call_id = first_text(params, "itemId")
        call = self._translator.calls.get(call_id) if self._translator else None
        arguments = call.arguments if call else {}
        match method:
            case "item/tool/call":
                reply, self._tool_reply = self._tool_reply, None
                return reply or tool_reply("The turn is over.", failed=True)
            case "item/commandExecution/requestApproval":
                arguments = {**arguments, **command_arguments(params)}
                permission = command_permission(self.turn, call_id, "shell", arguments)
            case "item/fileChange/requestApproval":
                permission = edit_permission(
                    self.turn, call_id, "apply_patch", arguments, changed_paths(arguments)
                )
            case "mcpServer/elicitation/request":
                return {"action": "accept" if self._approve_mcp_call(params) else "decline"}
            case _:
                return None
        if self.shape.builtin_tools and self._approve(permission, params):
            return {"decision": "accept"}
        return {"decision": "cancel" if self.turn.cancel.requested else "decline"}

    @property
    def _limits(self) -> Json:
        return {} if self.shape.builtin_tools else NO_ENVIRONMENT

    def _metered(
        self, method: str, params: Json, events: Iterator[Output], checks: BudgetChecks
    ) -> Iterator[Output]:
        """A notification's events, with the count that Codex leaves out and any check of the budget."""
        thread, kind = first_text(params, "threadId"), first_text(params.get("item"), "type")
        if method == "item/started":
            if kind == "contextCompaction":
                self._compacting.add(thread)
            if checks.is_due_at_item(thread, kind):
                self.turn.check_budget(0)
        elif kind == "contextCompaction" and thread in self._compacting:
            events = self._provider_compaction(thread)
        for event in events:
            yield event
            if type(event) is Usage:
                self._compacting.discard(thread)
                if checks.is_due_at_count(thread):
                    self.turn.check_budget(0)

    def _provider_compaction(self, thread: str) -> Iterator[Usage]:
        """A thread's totals leave out a compaction that the model's provider has done."""
        with suppress(RpcError):
            if rollout := self._rollout(self.call_aside("thread/read", {"threadId": thread})):
                yield recorded(rollout.last_compaction())

    def _rollout(self, result: Json, *, from_end: bool = False) -> Rollout | None:
        """No path from inside a sandbox is opened. Its relay counts the tokens."""
        path = first_text(result.get("thread"), "path")
        return Rollout(Path(path), from_end=from_end) if path and not self._settings.sandbox else None

    def _approve(self, permission: Permission, request: Json) -> bool:
        """A reply cannot say why a call was refused, so the reason goes into the thread."""
        if self.turn.approve(permission):
            return True
        if not self.turn.cancel.requested:
            note = (
                f"{SERVERS_NOTE} About the call {permission.call_id}: {self.turn.denial(permission.call_id)}"
            )
            with suppress(RpcError):
                self.call_aside("thread/inject_items", _injection(request.get("threadId"), note))
        return False

    def _approve_mcp_call(self, params: Json) -> bool:
        """Codex asks to approve an MCP tool by sending an empty form. An MCP server's forms are declined."""
        if first_text(params.get("_meta"), "codex_approval_kind") != "mcp_tool_call" or not self._translator:
            return False
        prefix = f"mcp__{params.get('serverName')}__"
        for call in reversed(self._translator.calls.values()):
            if call.name.startswith(prefix) and call.arguments == params["_meta"].get("tool_params", {}):
                permission = Permission(call.call_id, call.name, "other", [call.name], call.arguments)
                return self._approve(permission, params)
        return False

    def _open_thread(self) -> None:
        self.initialize()
        if problem := self.log_in():
            raise AgentError(problem)
        self._config, layers = self._read_config({})
        self._tools.open(self._config)
        if self._settings.project_hooks:
            self._config, layers = self._read_config({"cwd": str(self.turn.workspace)})
        tools = self._tools.declared
        self._fingerprint = fingerprint(self.shape, tools)
        if self.state.get("shape", "") != self._fingerprint:
            self.state = {}  # a new thread, which is told the history
        limits = self._config_limits(layers)
        options = thread_options(self.turn, self.shape, self._settings, self._config, tools, limits)
        if self.state:
            result = self._resume(options)
        else:
            result = self.call(
                "thread/start", options | self._limits | ({"dynamicTools": tools} if tools else {})
            )
        self.session = first_text(result.get("thread"), "id")
        self._model = first_text(result, "model") or None
        self._instructions = self.state.get("instructions", "")
        if not self.shape.builtin_tools:
            self._guard = ToolGuard([group["name"] for group in tools], self._rollout(result, from_end=True))

    def _read_config(self, where: Json) -> tuple[Json, list[Json]]:
        """Codex's config, and the layers that it is made of."""
        result = self.call("config/read", {**where, "includeLayers": True})
        return table(result, "config"), result.get("layers") or []

    def _config_limits(self, layers: list[Json]) -> Json:
        """A change to or from `autonomous` starts a new process, so these hold for all of its turns."""
        if not self.shape.builtin_tools:
            return restrained_config(self._skills(reload=True), table(self._config, "mcp_servers"))
        if self.turn.mode == "autonomous":
            return {}
        refuse_allow_rules(layers)
        return asking_config(self._config, self._listed("hooks"))

    def _resume(self, options: Json) -> Json:
        thread, last_turn = {"threadId": self.state.get("session")}, self.state.get("turn")
        options = {**options, **thread, "excludeTurns": True}
        # Fork if the thread has gone on past our state, or another worker's process still holds it.
        with suppress(RpcError):
            match self.call("thread/turns/list", {**thread, "limit": 1, "itemsView": "notLoaded"}):
                case {"data": [{"id": newest}]} if last_turn in (newest, None):
                    return self.call("thread/resume", options)
        try:
            return self.call("thread/fork", {**options, "lastTurnId": last_turn})
        except RpcError as error:
            raise SessionLost from error

    def _update_instructions(self) -> None:
        current = Instructions.find(self.turn, self._config)
        if current.digest != self._instructions:
            self._inject(current.message(replacing=bool(self.state)))
            self._instructions = current.digest

    def _inject(self, text: str) -> None:
        self.call("thread/inject_items", _injection(self.session, text))

    def _listed(self, kind: str, **options: bool) -> list[Json]:
        """The skills or the hooks that Codex finds for the workspace."""
        match self.call(f"{kind}/list", {"cwds": [str(self.turn.workspace)], **options}):
            case {"data": [dict(found)]}:
                return found.get(kind) or []
        return []

    def _skills(self, *, reload: bool = False) -> list[str]:
        return [first_text(skill, "name") for skill in self._listed("skills", forceReload=reload)]

    def _as_text(self, blocks: list[Json]) -> list[Json]:
        """Codex looks for the call of a skill in each block by itself, so one is split after its `$`."""
        if not any(MENTION.search(first_text(block, "text")) for block in blocks):
            return blocks
        skills = set(self._skills(reload=True))
        split = []
        for block in blocks:
            text = first_text(block, "text")
            cuts = [each.start(1) for each in MENTION.finditer(text) if each[2] or each[1] in skills]
            pieces = (text[start:end] for start, end in pairwise([0, *cuts, len(text)]))
            split += text_blocks(*pieces) or [block]
        return split

    def _find_skill(self, called: str) -> str:
        """The skill's name as Codex spells it."""
        with suppress(RpcError):
            return next((name for name in self._skills() if is_skill(called, name)), called)
        return called

    def _input(self) -> list[Json]:
        skill = [f"${self._find_skill(self.skill)}"] if self.skill and self.shape.builtin_tools else []
        images = self.files(lambda image: {"type": "image", "url": data_url(self.turn, image)})
        prompt, labels = self.prompt(), [first_text(block, "text") for block in images]
        if prompt != self.turn.text and sum(map(len, [*labels, *skill, prompt])) > MAX_INPUT_CHARACTERS:
            last = GO_ON if self.turn.resumption else self.turn.text
            self._inject(prompt.removesuffix(last))
            prompt = last
        return [*text_blocks(*skill), *self._as_text([*images, *text_blocks(prompt)])]


def _injection(thread: object, text: str) -> Json:
    item = {"type": "message", "role": "user", "content": [{"type": "input_text", "text": text}]}
    return {"threadId": thread, "items": [item]}
