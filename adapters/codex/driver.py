"""The conversation with one `codex app-server` process: its thread, its turns and its approvals."""

from collections.abc import Iterator
from contextlib import suppress

from ..blocks import data_url, text_blocks
from ..contract import AgentError, ContextOverflow
from ..events import Output
from ..process.driver import SessionLost
from ..process.jsonrpc import RpcError
from ..process.permissions import command_permission, edit_permission
from ..process.pipes import AgentProcess
from ..reading.json_values import Json, first_text
from ..resumption import GO_ON
from ..turn import Permission, is_skill
from .app_server import AppServer, Start
from .instructions import Instructions
from .options import CodexSettings, fingerprint, thread_options
from .restraint import NO_ENVIRONMENT
from .tools import Tools, tool_reply
from .translate import CodexTranslator, changed_paths, command_arguments

MAX_INPUT_CHARACTERS = 2**20


class CodexDriver(AppServer):
    def __init__(self, process: AgentProcess, launch: object, settings: CodexSettings, start: Start) -> None:
        super().__init__(process, launch, start)
        self._settings = settings
        self._tools = Tools(self)
        #: The answer to the `item/tool/call` that has just been run.
        self._tool_reply: Json | None = None
        self._fingerprint = ""
        self._disabled_skills: set[str] = set()
        self._model: str | None = None
        self._config: Json = {}
        #: The thread's running token counts before this turn.
        self._total: object = None
        #: The digest of the project's instructions as the thread has them.
        self._instructions = ""
        self._translator: CodexTranslator | None = None

    def converse(self) -> Iterator[Output]:
        if len(self.turn.text) > MAX_INPUT_CHARACTERS:
            raise ContextOverflow(f"Codex takes a prompt of at most {MAX_INPUT_CHARACTERS:,} characters.")
        if self._translator:
            self._total, self._translator = self._translator.total, None
        if self.session is None:
            self._open_thread()
        elif not self.shape.builtin_tools and self._could_load_new_skill():
            raise SessionLost
        self._update_instructions()
        start = self.request("turn/start", {"threadId": self.session, "input": self._input(), **self._limits})
        translator = self._translator = CodexTranslator(self.answer, self.session, self._model, self._total)
        for method, params in self.exchange(start):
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
                    yield from translator.translate(method, params)
            if method == "item/completed" and params.get("threadId") == self.session:
                yield from self.checkpoint()
            if translator.finished:
                return

    def receive(self) -> Json:
        """A resumed thread reports its token counts once, perhaps while a `call` drops notifications."""
        match message := super().receive():
            case {"params": {"tokenUsage": {"total": total}}} if self._translator is None:
                self._total = total
        return message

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
        if self.shape.builtin_tools and self.turn.approve(permission):
            return {"decision": "accept"}
        return {"decision": "cancel" if self.turn.cancel.requested else "decline"}

    @property
    def _limits(self) -> Json:
        return {} if self.shape.builtin_tools else NO_ENVIRONMENT

    def _approve_mcp_call(self, params: Json) -> bool:
        """Codex asks to approve an MCP tool by sending an empty form. An MCP server's forms are declined."""
        if first_text(params.get("_meta"), "codex_approval_kind") != "mcp_tool_call" or not self._translator:
            return False
        prefix = f"mcp__{params.get('serverName')}__"
        for call in reversed(self._translator.calls.values()):
            if call.name.startswith(prefix) and call.arguments == params["_meta"].get("tool_params", {}):
                return self.turn.approve(
                    Permission(call.call_id, call.name, "other", [call.name], call.arguments)
                )
        return False

    def _open_thread(self) -> None:
        self.initialize()
        if problem := self.log_in():
            raise AgentError(problem)
        self._config = self._read_config({})
        self._tools.open(self._config)
        if not self.shape.builtin_tools:
            self._disabled_skills = set(self._skills(reload=True))
        tools = self._tools.declared
        self._fingerprint = fingerprint(self.shape, tools)
        if self.state.get("shape", "") != self._fingerprint:
            self.state = {}  # a new thread, which is told the history
        options = thread_options(
            self.turn, self.shape, self._settings, self._config, tools, self._disabled_skills
        )
        if self.state:
            result = self._resume(options)
        else:
            result = self.call(
                "thread/start", options | self._limits | ({"dynamicTools": tools} if tools else {})
            )
        self.session = first_text(result.get("thread"), "id")
        self._model = first_text(result, "model") or None
        if self._settings.project_hooks:  # Codex has just read the project's settings and instructions itself
            self._config = self._read_config({"cwd": str(self.turn.workspace)})
            self._instructions = Instructions.find(self.turn, self._config).digest
        else:
            self._instructions = self.state.get("instructions", "")

    def _read_config(self, where: Json) -> Json:
        return self.call("config/read", where).get("config") or {}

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
        item = {"type": "message", "role": "user", "content": [{"type": "input_text", "text": text}]}
        self.call("thread/inject_items", {"threadId": self.session, "items": [item]})

    def _skills(self, *, reload: bool = False) -> list[str]:
        match self.call("skills/list", {"cwds": [str(self.turn.workspace)], "forceReload": reload}):
            case {"data": [{"skills": list(skills)}]}:
                return [first_text(skill, "name") for skill in skills]
        return []

    def _could_load_new_skill(self) -> bool:
        """Whether the prompt may name a skill that has appeared since the thread's were disabled."""
        names = [each.name for each in self.turn.attachments]
        may_name_one = self.skill or any("$" in text for text in (self.prompt(), *names))
        return bool(may_name_one) and not self._disabled_skills.issuperset(self._skills(reload=True))

    def _find_skill(self, called: str) -> str:
        """The skill's name as Codex spells it."""
        with suppress(RpcError):
            return next((name for name in self._skills() if is_skill(called, name)), called)
        return called

    def _input(self) -> list[Json]:
        skill = [f"${self._find_skill(self.skill)}"] if self.skill else []
        images = self.files(lambda image: {"type": "image", "url": data_url(self.turn, image)})
        prompt, labels = self.prompt(), [first_text(block, "text") for block in images]
        if prompt != self.turn.text and sum(map(len, [*labels, *skill, prompt])) > MAX_INPUT_CHARACTERS:
            last = GO_ON if self.turn.resumption else self.turn.text
            self._inject(prompt.removesuffix(last))
            prompt = last
        return [*images, *text_blocks(*skill, prompt)]
