"""One turn: the model replies and its tool calls are run, until a reply has no calls."""

from collections.abc import Generator, Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import cache
from typing import TYPE_CHECKING, Any

from ..contract import AgentError
from ..events import EndSession, Handoff, Output, State, ToolCall
from ..functions import as_object
from ..reading.numbers import storable
from ..turn import Turn
from .dialogue import Dialogue

if TYPE_CHECKING:
    from .adapter import OpenAI

END_CHAT = "end_chat"


@dataclass(slots=True)
class Step:
    """A reply's calls. A turn that may pause keeps them in its state, so new fields need defaults."""

    number: int
    #: The agent whose model replied. All the calls use its tools, even after one of them hands off.
    agent: str
    #: The id, the name and the arguments of each. As text, the arguments keep every digit. A stored step may
    #: also have them parsed, or None if they were not a JSON object.
    calls: Sequence[tuple[str, str, str | dict[str, Any] | None]]
    has_text: bool
    #: Whether an earlier reply has called `end_chat`.
    is_ending: bool


class ToolLoop:
    def __init__(self, turn: Turn, agents: Mapping[str, "OpenAI"]) -> None:
        """`agents` has the turn's own agent under "", and all that handoffs can reach from it."""
        self._turn = turn
        self._agents = agents
        #: The name of the agent that has the conversation.
        self._holder: str = turn.state["agent"] if turn.state.get("agent") in agents else ""
        self._dialogue = Dialogue(turn)
        self._step: Step | None = None
        if turn.resumption and turn.resumption.known is not None and "step" in turn.state:
            self._step = Step(**turn.state["step"])
        self._ending = False
        self._model_of = cache(lambda name: agents[name].as_model(turn))

    def run(self, max_steps: int) -> Generator[Output, None, None]:
        if self._holder:
            yield self._state()
        if self._step and self._step.is_ending:
            yield from self._end_chat()
        step = self._step or (yield from self._ask(1))
        while step.calls:
            has_result = yield from self._answer(step)
            # The model may say goodbye in the same reply that calls end_chat.
            if self._ending and ((step.has_text and len(step.calls) == 1) or step.number >= max_steps):
                return
            if step.number >= max_steps:
                raise AgentError(f"The model was still calling tools after {max_steps} replies (max_steps).")
            if not has_result:  # the engine checks the budget at each `ToolResult`
                self._turn.check_budget(0)
            step = yield from self._ask(step.number + 1)

    def _ask(self, number: int) -> Generator[Output, None, Step]:
        text, calls = yield from self._dialogue.ask(self._model_of(self._holder))
        self._step = Step(number, self._holder, calls, bool(text), self._ending)
        if self._turn.continues:
            yield self._state()
        return self._step

    def _answer(self, step: Step) -> Generator[Output, None, bool]:
        """Run the calls that are still open. True if that yielded a `ToolResult`."""
        if (agent := self._agents.get(step.agent)) is None:
            raise AgentError(f"The agent {step.agent} can no longer be reached by a handoff.")
        has_result = False
        for call_id, name, arguments in step.calls:
            call = ToolCall(call_id, name, storable(as_object(arguments) or {}))
            if self._dialogue.is_answered(call):
                continue
            if name in agent.transfers:
                output = yield from self._hand_off(step, agent.transfers[name][0])
            elif name == END_CHAT and agent.settings.end_chat:
                output = yield from self._end_chat()
            else:
                output = (yield from agent.toolbox.call(self._turn, call_id, name, arguments)).output
                has_result = True
            self._dialogue.answer(call, output)
        return has_result

    def _hand_off(self, step: Step, name: str) -> Generator[Output, None, str]:
        if self._agents[self._holder] is self._agents[step.agent]:
            self._holder = name
            yield self._state()
            yield Handoff(name)
        if self._holder != name:
            return "The conversation has already been handed to another agent."
        return f"The agent {name} now has the conversation."

    def _end_chat(self) -> Generator[Output, None, str]:
        if not self._ending:
            self._ending = True
            yield EndSession()
        return "The conversation is over. Say goodbye briefly."

    def _state(self) -> State:
        holder = {"agent": self._holder} if self._holder else {}
        return State(
            {**holder, "step": asdict(self._step)} if self._step and self._turn.continues else holder
        )
