"""An agent made of any chat-completions server, a system prompt and the operator's Python functions."""

import re
import secrets
from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import suppress
from typing import Any

import orjson
from pydantic import Field, ImportString

from ..contract import Adapter, AgentError, AgentSettings, Readiness
from ..events import EndSession, Handoff, LengthLimit, Output, State, Text, ToolCall, ToolResult
from ..functions import Function, FunctionResult, declare
from ..history import Message
from ..turn import MODES, Permission, Turn
from ..upstream.completions import Completion, RequestedCall
from ..upstream.connections import ServerUrl
from ..upstream.interruptible import Cancelled, interruptibly
from .chat_messages import Item, answering, calling, window
from .model_server import ModelServer, Rejected

END_CHAT = "end_chat"


class OpenAISettings(AgentSettings):
    base_url: ServerUrl
    model: str = Field(min_length=1)
    #: The name of the environment variable that holds the key, never the key itself.
    api_key_env: str | None = Field(None, pattern=r"^[A-Za-z_][A-Za-z0-9_]*$")
    system_prompt: str = ""
    history_limit: int = Field(40, ge=0)
    tools: list[ImportString[Callable[..., Any]]] = Field(default_factory=list)
    handoffs: list[str] = Field(default_factory=list)
    end_chat: bool = False
    #: How many replies the model may give in one turn.
    max_steps: int = Field(20, ge=1)
    retries: int = Field(3, ge=0, le=10)
    #: More fields for the request, such as `temperature`.
    parameters: dict[str, Any] = Field(default_factory=dict)


class OpenAI(Adapter):
    """The model server is stateless, so the only state is which agent the session was handed to."""

    Settings = OpenAISettings
    settings: OpenAISettings

    cannot = frozenset({"questions", "skills"})
    rewinds = True

    def __init__(self, settings: OpenAISettings) -> None:
        super().__init__(settings)
        self.server = ModelServer(settings.base_url, settings.api_key_env, settings.retries)
        self.functions: dict[str, Function] = {}
        #: For each handoff tool, the name and the adapter of the agent that it hands off to.
        self.transfers: dict[str, tuple[str, OpenAI]] = {}
        self._declarations: dict[str, Item] = {}
        for function in map(Function, settings.tools):
            self._offer(function.name, function.declaration)
            self.functions[function.name] = function
        if settings.end_chat:
            self._offer(END_CHAT, declare(END_CHAT, "End the conversation, once the user is done."))

    def link(self, agents: Mapping[str, Adapter]) -> None:
        for tool in self.transfers:  # an embedding host may give one agent to several apps
            del self._declarations[tool]
        self.transfers = {}
        for name in self.settings.handoffs:
            agent = agents.get(name)
            if not isinstance(agent, OpenAI):
                raise ValueError(f"handoffs: {name!r} is not an enabled agent with the openai runtime")
            # A turn keeps its execution mode through a handoff.
            if MODES.index(agent.settings.max_execution_mode) < MODES.index(self.settings.max_execution_mode):
                raise ValueError(f"handoffs: {name!r} has a stricter max_execution_mode than this agent")
            tool = re.sub(r"[^A-Za-z0-9_]", "_", f"transfer_to_{name}")[:64]
            purpose = f"Hand the conversation over to the agent {name}. {agent.settings.description}"
            self._offer(tool, declare(tool, purpose.strip()))
            self.transfers[tool] = (name, agent)

    def check(self) -> Readiness:
        return self.server.check()

    def run(self, turn: Turn) -> Iterator[Output]:
        agent = self
        if holder := self._reachable().get(turn.state.get("agent", "")):
            agent = holder
            yield State(dict(turn.state))
        with suppress(Cancelled):
            yield from _ToolLoop(turn, agent).run(self.settings.max_steps)

    def request(self, messages: list[Item]) -> dict[str, Any]:
        settings = self.settings
        system = [{"role": "system", "content": settings.system_prompt}] if settings.system_prompt else []
        request = {"stream_options": {"include_usage": True}, **settings.parameters}
        if self._declarations:
            request["tools"] = list(self._declarations.values())
        return {**request, "model": settings.model, "messages": [*system, *messages]}

    def _offer(self, name: str, declaration: Item) -> None:
        if name in self._declarations:
            raise ValueError(f"two tools are named {name}")
        self._declarations[name] = declaration

    def _reachable(self) -> dict[str, "OpenAI"]:
        """The agents that handoffs can reach in this config. An older session's state may name another."""
        found: dict[str, OpenAI] = {}
        pending = list(self.transfers.values())
        while pending:
            name, agent = pending.pop()
            if name not in found:
                found[name] = agent
                pending += agent.transfers.values()
        return found


class _ToolLoop:
    """One turn: the model replies and its tool calls are run, until a reply has no calls."""

    def __init__(self, turn: Turn, agent: OpenAI) -> None:
        self._turn = turn
        self._agent = agent
        self._items: list[Item] = [{"role": "user", "content": turn.text}]
        self._histories: dict[int, list[Message]] = {}
        self._call_ids: set[str] = set()
        self._has_spoken = False
        self._ending = False

    def run(self, max_steps: int) -> Iterator[Output]:
        for _ in range(max_steps):
            text, calls = yield from self._reply()
            if not calls:
                return
            yield from self._answer(text, calls)
            if self._ending and text and len(calls) == 1:
                return  # the model said goodbye in the same reply that called end_chat
        if not self._ending:
            raise AgentError(f"The model was still calling tools after {max_steps} replies (max_steps).")

    def _reply(self) -> Generator[Output, None, tuple[str, list[RequestedCall]]]:
        completion = Completion(self._turn.max_line_bytes)
        said: list[str] = []
        for event in self._stream(completion):
            if isinstance(event, Text):
                if self._has_spoken and not said:
                    event = Text(f"\n\n{event.text}")  # clients join all of a turn's text
                said.append(event.text)
                self._has_spoken = True
            elif isinstance(event, LengthLimit):
                completion.calls.clear()  # their arguments may be cut short
            yield event
        return "".join(said), completion.calls

    def _stream(self, completion: Completion) -> Iterator[Output]:
        agent, limit = self._agent, self._agent.settings.history_limit
        if limit not in self._histories:
            self._histories[limit] = self._turn.history(limit)
        history = self._histories[limit]
        request = agent.request([*window(history, limit), *self._items])
        try:
            yield from agent.server.stream(request, completion, self._turn.cancel)
        except Rejected:
            # A prompt that was too long, or was filtered, would otherwise fail every turn that follows it.
            if not any(message.unanswered for message in history):
                raise
            self._histories[limit] = [message for message in history if not message.unanswered]
            yield from self._stream(completion)

    def _answer(self, text: str, requested: list[RequestedCall]) -> Iterator[Output]:
        agent = self._agent  # all these calls use this agent's tools, even after one of them hands off
        arguments = [_parse(call.arguments) for call in requested]
        calls = [
            ToolCall(self._unique(call.id), call.name, parsed or {})
            for call, parsed in zip(requested, arguments, strict=True)
        ]
        self._items.append(calling(text, calls))
        for call, parsed in zip(calls, arguments, strict=True):
            if call.name in agent.transfers:
                output = yield from self._hand_off(agent, call.name)
            elif call.name == END_CHAT and agent.settings.end_chat:
                output = "The conversation is over. Say goodbye briefly."
                if not self._ending:
                    self._ending = True
                    yield EndSession()
            else:
                # Yield a new event, so that its timestamp is when this call starts.
                yield ToolCall(call.call_id, call.name, call.arguments)
                result = self._call(agent, call, readable=parsed is not None)
                yield ToolResult(call.call_id, call.name, result.output, result.failed)
                if result.file:
                    yield result.file
                output = result.output
            self._items.append(answering(call, output))

    def _hand_off(self, agent: OpenAI, tool: str) -> Generator[Output, None, str]:
        if self._agent is not agent:
            return "The conversation has already been handed to another agent."
        name, self._agent = agent.transfers[tool]
        yield State({"agent": name})
        yield Handoff(name)
        return f"The agent {name} now has the conversation."

    def _call(self, agent: OpenAI, call: ToolCall, *, readable: bool) -> FunctionResult:
        turn = self._turn
        if not (function := agent.functions.get(call.name)):
            return FunctionResult(f"There is no tool named {call.name}.", failed=True)
        if not readable:
            return FunctionResult("Invalid arguments: they must be one JSON object.", failed=True)
        try:
            run = function.bind(call.arguments, turn)
        except ValueError as error:
            return FunctionResult(f"Invalid arguments: {error}", failed=True)
        permission = Permission(call.call_id, call.name, "other", [], call.arguments)
        if function.read_only or turn.approve(permission):
            return interruptibly(run, turn.cancel)
        if turn.cancel.requested:
            raise Cancelled
        return FunctionResult("Permission was denied, so the tool did not run.", failed=True)

    def _unique(self, call_id: str) -> str:
        """Approvals need a unique id, but some servers omit ids or reuse them in each reply."""
        if not call_id or call_id in self._call_ids:
            call_id = f"call_{secrets.token_hex(12)}"
        self._call_ids.add(call_id)
        return call_id


def _parse(arguments: str) -> dict[str, Any] | None:
    try:
        parsed = orjson.loads(arguments.strip() or "{}")
        orjson.dumps(parsed)  # orjson can parse deeper nesting than it can serialise
    except (orjson.JSONDecodeError, orjson.JSONEncodeError):
        return None
    return parsed if isinstance(parsed, dict) else None
