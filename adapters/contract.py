"""The interface between the engine and a runtime."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Literal, get_args

from pydantic import BaseModel, ConfigDict

from .attachments import Attachment
from .events import Output, ToolCall
from .turn import MODES, Mode, Turn

Ability = Literal["tools", "approvals", "questions", "reasoning", "files", "handoffs", "skills"]
Revealable = Literal["tool_output", "reasoning"]
REVEALABLE: frozenset[Revealable] = frozenset(get_args(Revealable))


class AgentError(Exception):
    """The turn failed. The user reads the message, so it says what happened and how to fix it."""


class ContextOverflow(AgentError):
    """The prompt does not fit into the model's context, even with as little history as can be sent."""


class Unreadable(AgentError):
    """The model takes no files of some kind that the conversation holds, or one of them is damaged."""

    def naming(self, files: Sequence[Attachment]) -> "Unreadable":
        if not files:
            return self
        return Unreadable(
            f"The model could not read {' or '.join(each.name for each in files)}. The file may be damaged,"
            f" or the model may not take such files (model_inputs). {self}"
        )


class Refused(Exception):
    """A prompt or a tool call was turned down. The message is written for the user, who may read it.

    `retry_after` is the number of seconds after which the same prompt may be accepted, if that is known.
    """

    def __init__(self, reason: str = "Refused", *, retry_after: int | None = None) -> None:
        super().__init__(reason)
        self.retry_after = retry_after


class AgentSettings(BaseModel):
    """What every `[agents.NAME]` table may hold. A runtime's settings subclass it."""

    model_config = ConfigDict(extra="forbid", frozen=True, hide_input_in_errors=True)

    enabled: bool = True
    description: str = ""
    greeting: str | None = None
    #: The folder to work in when the session names no project.
    workspace: Path | None = None
    execution_mode: Mode | None = None
    max_execution_mode: Mode = "autonomous"
    #: Offer the agent to customers even though it has a shell or files of its own.
    trusted: bool = False
    #: What the model reads or thinks that its user may see too. A team's default is all, and customers' none.
    reveal: frozenset[Revealable] | None = None
    #: What becomes of a turn that loses its worker.
    on_interrupt: Literal["end", "continue"] = "end"


@dataclass(frozen=True)
class Readiness:
    """Whether an agent can take a turn. If it cannot, `detail` gives the fix and the setting's name."""

    ready: bool
    detail: str = ""
    version: str | None = None


class Adapter(ABC):
    """Runs turns on one runtime. One instance serves all of an agent's turns, many at once."""

    Settings: ClassVar[type[AgentSettings]] = AgentSettings

    #: The execution modes that the adapter can enforce. A request for another mode is refused.
    modes: tuple[Mode, ...] = MODES
    #: For a runtime that may ask, but cannot be made to: the mode to apply while nobody has chosen one.
    unchosen_mode: Mode | None = None
    #: The abilities that this runtime lacks.
    cannot: ClassVar[frozenset[Ability]] = frozenset()
    #: Whether the adapter can take its runtime's session back to an earlier `State`.
    rewinds: ClassVar[bool] = False
    #: Whether each call of the model is certain to have its `Usage` before the next one begins.
    reports_each_call: ClassVar[bool] = False
    #: Whether each turn needs a process, and so counts against `max_agent_processes`.
    spawns_process: ClassVar[bool] = False
    #: Whether `run` carries on from `Turn.resumption`, so that `on_interrupt` may be "continue".
    can_continue: ClassVar[bool] = False

    def __init__(self, settings: AgentSettings | None = None) -> None:
        """This may run before gunicorn forks and patches, so make no connections, locks or threads here."""
        self.settings = settings or self.Settings()

    @abstractmethod
    def run(self, turn: Turn) -> Iterator[Output]:
        """Yield the turn's events. Returning is success; raise `AgentError` for anything less.

        After `turn.cancel` is requested, stop the work and return within 2 seconds.
        """

    def check(self) -> Readiness:
        """Find out, within a few seconds and without spending tokens, whether a turn would work."""
        return Readiness(ready=True)

    def link(self, agents: Mapping[str, "Adapter"]) -> None:  # noqa: B027
        """Receive the server's enabled agents at start-up. A `ValueError` stops start-up with its message."""

    def check_model(self, model: str) -> str | None:
        """Map a client's `model` to `Turn.model`. Return None to ignore it; raise `ValueError` to refuse."""
        return None

    @property
    def has_own_tools(self) -> bool:
        """Whether the model can run commands or reach files other than through the operator's tools."""
        return True

    @property
    def is_sandboxed(self) -> bool:
        """Whether it reaches only its user's workspace and home, and reports all tokens with `Turn.spend`."""
        return False

    def takes(self, attachment: Attachment) -> bool:
        """Whether `run` passes this file on to the model.

        Otherwise the engine quotes it in the prompt if it is text, saves it in the workspace, or refuses it.
        """
        return False

    def takes_together(self, attachments: Sequence[Attachment]) -> bool:
        """Whether one request has room for all these files. The newest files get the room first.

        As base64, the default leaves a little of Anthropic's 32 MB and of `max_line_bytes` for text.
        """
        return len(attachments) <= 20 and sum(each.size for each in attachments) <= 20 * 2**20

    @property
    def reads_workspace(self) -> bool:
        """Whether the agent can open a file in `Turn.workspace` when the prompt names it."""
        return self.has_own_tools

    def state_after_rewind(self, earlier: dict[str, Any], latest: dict[str, Any]) -> dict[str, Any]:
        """The state to go on from, if the runtime does not take all of the `latest` one back."""
        return earlier

    def holds_back(self, call: ToolCall) -> bool:
        """Whether this call is certain not to begin before `Turn.approve` or `Turn.clear` allows it."""
        return False

    def for_customers(self) -> "Adapter":
        """The adapter to use when users are strangers. It has no tools of its own, if they can be removed."""
        return self

    def erase_sessions(self, sessions: Collection[str]) -> None:  # noqa: B027
        """Delete all that the runtime stores of the sessions that were given to `Turn.note_session`.

        Some may be gone already, or unknown to the runtime. Raise `AgentError` if any may remain.
        """

    @property
    def model(self) -> str | None:
        """The configured model's name, for agent lists."""
        model: Any = getattr(self.settings, "model", None)
        return model if isinstance(model, str) else None
