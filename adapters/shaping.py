"""The settings that shape an agent. They mean the same on every runtime that has them."""

import shlex
import shutil
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import (
    AfterValidator,
    AliasChoices,
    BaseModel,
    ConfigDict,
    Field,
    ImportString,
    TypeAdapter,
    ValidationError,
    ValidatorFunctionWrapHandler,
    WrapValidator,
    model_validator,
)

from .contract import AgentError, AgentSettings, Refused
from .functions import Toolbox, check_callable
from .interruptible import interruptibly
from .reading.json_values import mend
from .turn import Turn

T = TypeVar("T")

#: The MCP server under which a runtime finds the operator's functions.
OWN_SERVER = "turnwire"
PLAIN_PROMPT = "You are a helpful assistant."


class SettingFailed(AgentError):
    """The operator's function for a setting raised the exception that is the cause of this one."""


class McpServer(BaseModel):
    """A server at a `url`, or one that the runtime starts with a `command`."""

    model_config = ConfigDict(extra="forbid", frozen=True, hide_input_in_errors=True)

    #: It is not needed, but entries that are copied from other programs' settings often have it.
    type: Literal["http", "stdio"] | None = None
    url: str | None = Field(None, pattern=r"^https?://[^\s/]\S*$")
    headers: dict[str, str] = Field({}, validation_alias=AliasChoices("headers", "http_headers"), repr=False)
    command: str | None = Field(None, min_length=1)
    args: list[str] = []
    env: dict[str, str] = Field({}, repr=False)

    @model_validator(mode="before")
    @classmethod
    def _split_command(cls, entry: object) -> object:
        """A whole command line is split as a shell would, unless it is the path of a file."""
        match entry:
            case {"command": str(line), **rest} if line.strip() and not (
                rest.get("args") or shutil.which(line)
            ):
                command, *args = shlex.split(line)
                return {**rest, "command": command, "args": args}
        return entry

    @model_validator(mode="after")
    def _is_of_one_kind(self) -> Self:
        remote = self.url or self.headers or self.type == "http"
        local = self.command or self.args or self.env or self.type == "stdio"
        if (remote and local) or not (self.url or self.command):
            raise ValueError("expected either a url, with any headers, or a command, with any args and env")
        return self


def _server_name(name: str) -> str:
    if name == OWN_SERVER:
        raise ValueError(f"the name {OWN_SERVER} is taken by the agent's own tools")
    return name


def _unless_callable(value: object, validate: ValidatorFunctionWrapHandler) -> object:
    if not callable(value):
        return validate(value)
    check_callable(value, "its function", "turn")
    return value


ServerName = Annotated[str, Field(pattern=r"^[A-Za-z][A-Za-z0-9_-]{0,31}$"), AfterValidator(_server_name)]
McpServers = dict[ServerName, McpServer]
#: A setting with this mark may also be a function of the `Turn` that returns such a value.
OR_A_FUNCTION = WrapValidator(_unless_callable)


class PromptSettings(AgentSettings):
    system_prompt: Annotated[str, OR_A_FUNCTION] = ""
    #: The kinds of file that the model takes besides text. No runtime can be asked beforehand.
    model_inputs: tuple[Literal["image", "pdf"], ...] = ("image", "pdf")

    def prompt_for(self, turn: Turn) -> str:
        return mend(_resolve("system_prompt", self.system_prompt, _TEXT, turn))


class ToolSettings(PromptSettings):
    tools: list[ImportString[Callable[..., Any]]] = Field(default_factory=list)


class McpSettings(ToolSettings):
    mcp_servers: Annotated[McpServers, OR_A_FUNCTION] = Field(default_factory=dict)
    #: False takes the runtime's own tools away.
    builtin_tools: bool = True

    def shape_for(self, turn: Turn, toolbox: Toolbox) -> "Shape":
        servers = _resolve("mcp_servers", self.mcp_servers, _SERVERS, turn)
        return Shape(self.builtin_tools, self.prompt_for(turn), toolbox, servers)


@dataclass(frozen=True)
class Shape:
    """An agent's settings as they come out for one turn."""

    builtin_tools: bool
    system_prompt: str = ""
    toolbox: Toolbox = field(default_factory=Toolbox)
    mcp_servers: Mapping[str, McpServer] = field(default_factory=dict)

    @property
    def sole_prompt(self) -> str:
        """What replaces the runtime's own prompt. An empty one would bring that prompt back."""
        return self.system_prompt.strip() or PLAIN_PROMPT


_TEXT = TypeAdapter(str)
_SERVERS = TypeAdapter(McpServers)


def _resolve(name: str, setting: T | Callable[[Turn], object], expected: TypeAdapter[T], turn: Turn) -> T:
    """The setting's value for this turn. Raises `Cancelled` on a cancel."""
    if not callable(function := setting):
        return function

    def call() -> object:
        try:
            with turn.host_context():
                return function(turn)
        except Refused:
            raise
        except (Exception, SystemExit) as error:
            raise SettingFailed(f"The function for {name} raised {type(error).__name__}: {error}") from error

    try:
        return expected.validate_python(interruptibly(call, turn.cancel))
    except ValidationError as error:
        problem = error.errors()[0]
        reason = ": ".join([*map(str, problem["loc"]), problem["msg"].removeprefix("Value error, ")])
        raise AgentError(f"The function for {name} returned a wrong value: {reason}") from None
