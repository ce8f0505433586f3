"""An agent made of any chat-completions server, a system prompt and the operator's Python functions."""

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from copy import copy
from typing import Any

from pydantic import Field

from ..attachments import Attachment
from ..contract import REVEALABLE, Adapter, Readiness, Revealable
from ..events import Output, ToolCall, utf8_size
from ..functions import Toolbox, declare
from ..interruptible import Cancelled
from ..reading.json_values import Json
from ..shaping import ToolSettings
from ..turn import MODES, Turn
from ..upstream.connections import ServerUrl
from .dialogue import Model
from .model_server import ModelServer
from .tool_loop import END_CHAT, ToolLoop


class OpenAISettings(ToolSettings):
    base_url: ServerUrl
    model: str = Field(min_length=1)
    #: The name of the environment variable that holds the key, never the key itself.
    api_key_env: str | None = Field(None, pattern=r"^[A-Za-z_][A-Za-z0-9_]*$")
    history_limit: int = Field(40, ge=0)
    handoffs: list[str] = Field(default_factory=list)
    end_chat: bool = False
    #: How many replies the model may give in one turn.
    max_steps: int = Field(20, ge=1)
    retries: int = Field(3, ge=0, le=10)
    #: More fields for the request, such as `temperature`.
    parameters: dict[str, Any] = Field(default_factory=dict)


class OpenAI(Adapter):
    """The model server is stateless, so between turns the only state is which agent has the session."""

    Settings = OpenAISettings
    settings: OpenAISettings

    cannot = frozenset({"questions", "skills"})
    has_own_tools = False
    rewinds = True
    can_continue = True

    def __init__(self, settings: OpenAISettings) -> None:
        super().__init__(settings)
        self.server = ModelServer(settings.base_url, settings.api_key_env, settings.retries)
        self.toolbox = Toolbox(settings.tools)
        #: For each handoff tool, the name and the adapter of the agent that it hands off to.
        self.transfers: dict[str, tuple[str, OpenAI]] = {}
        self._declarations: dict[str, Json] = {}
        for function in self.toolbox:
            self._offer(function.name, declare(function.name, function.description, function.schema))
        if settings.end_chat:
            self._offer(END_CHAT, declare(END_CHAT, "End the conversation, once the user is done."))

    def for_customers(self) -> "OpenAI":
        """Spell out the freest mode and what is revealed, because `link` holds handoffs to both."""
        modes = self.settings.execution_mode or "auto_edit", self.settings.max_execution_mode
        adapter = copy(self)
        adapter.settings = self.settings.model_copy(
            update={
                "max_execution_mode": min(modes, key=MODES.index),
                "reveal": self.settings.reveal or frozenset(),
            }
        )
        adapter._declarations = dict(self._declarations)
        return adapter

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
                raise ValueError(
                    f"handoffs: {name!r} has a stricter max_execution_mode than this agent. For customers,"
                    " that is an agent's execution_mode"
                )
            if not self._revealed <= agent._revealed:
                raise ValueError(
                    f"handoffs: a turn keeps this agent's reveal, and that of {name!r} lists less"
                )
            tool = re.sub(r"[^A-Za-z0-9_]", "_", f"transfer_to_{name}")[:64]
            purpose = f"Hand the conversation over to the agent {name}. {agent.settings.description}"
            self._offer(tool, declare(tool, purpose.strip()))
            self.transfers[tool] = (name, agent)

    def check(self) -> Readiness:
        return self.server.check()

    def takes(self, attachment: Attachment) -> bool:
        return attachment.kind in self.settings.model_inputs

    def holds_back(self, call: ToolCall) -> bool:
        return True

    def run(self, turn: Turn) -> Iterator[Output]:
        events = ToolLoop(turn, {**self._reachable(), "": self}).run(self.settings.max_steps)
        with suppress(Cancelled):
            yield from turn.resumption.joined(events) if turn.resumption else events

    def as_model(self, turn: Turn) -> Model:
        settings = self.settings
        fields = {"stream_options": {"include_usage": True}, **settings.parameters, "model": settings.model}
        if self._declarations:
            fields["tools"] = list(self._declarations.values())
        system_prompt = settings.prompt_for(turn)
        turn.preamble = utf8_size(system_prompt) + self.toolbox.size
        return Model(self.server, fields, system_prompt, settings.history_limit, settings.model_inputs)

    @property
    def _revealed(self) -> frozenset[Revealable]:
        return REVEALABLE if self.settings.reveal is None else self.settings.reveal

    def _offer(self, name: str, declaration: Json) -> None:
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
