"""Every setting, and what to say of a wrong one. `settings_loader.py` reads them."""

import difflib
import re
from collections.abc import Callable, Collection
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, get_args
from urllib.parse import urlsplit

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    NonNegativeInt,
    PositiveInt,
    ValidationError,
    model_validator,
)
from pydantic_core import PydanticUseDefault

MiB = 2**20
DAY = 24 * 3600
HOME = Path("~/.turnwire")

#: A host app may have variables of its own with these names.
GENERAL = frozenset({"agent_name", "ai_provider", "allowed_origins", "port"})
#: Deployments of the chat API already set these names, so they have no `TURNWIRE_` prefix.
UNPREFIXED = GENERAL | {
    "claude_cli_path",
    "claude_cowork_root",
    "codex_cli_path",
    "openclaw_api_url",
    "openclaw_gateway_token",
    "xo_projects_root",
}
#: For each runtime, the agent settings whose default is one of the server's settings.
RUNTIME_DEFAULTS = {
    "openclaw": {"url": "openclaw_api_url", "token": "openclaw_gateway_token"},
    "claude_code": {"cli_path": "claude_cli_path"},
    "codex": {"cli_path": "codex_cli_path"},
}
#: Other names that `AI_PROVIDER` accepts for an agent.
PROVIDER_ALIASES = {"claude": "claude_code"}
#: The settings of an agent that only some runtimes have.
SHAPING = {"system_prompt", "tools", "mcp_servers", "builtin_tools", "sandbox", "sandbox_hosts"}
#: The defaults that differ with `audience = "customers"`.
CUSTOMER_DEFAULTS = {
    "protocols": ["chat"],
    "user_rpm": 20,
    "max_turns_per_user": 3,
    "user_tokens_per_day": 5_000_000,
    "max_stored_bytes_per_user": 64 * MiB,
    "max_transcript_bytes_per_user": 1024 * MiB,
    "max_streams_per_user": 200,
    "max_incoming_bytes_per_user": 32 * MiB,
    "max_tool_calls": 50,
    "max_attachments_per_user": 500,
    "max_attachment_bytes_per_user": 200 * MiB,
}


class ConfigError(Exception):
    """The server cannot start as configured. The message names the setting."""


class WrongSettings(ConfigError):
    """Each problem is the place where a setting was made, such as a variable's name, and what is wrong."""

    def __init__(self, *problems: tuple[str, str]) -> None:
        super().__init__("\n".join(f"{source}: {reason}" for source, reason in problems))


def _listed(value: object) -> object:
    if isinstance(value, str):
        return [item.strip() for item in value.split(",") if item.strip()]
    return value


def _origin(value: str) -> str:
    url = urlsplit(value.lower())
    if value != "*" and not (url.scheme and url.netloc and url.path in ("", "/")):
        raise ValueError(f"expected an origin such as https://app.example.com, not {value!r}")
    if "*" in url.netloc:
        raise ValueError(f"{value!r} is a pattern; name each origin")
    default_port = {"http": ":80", "https": ":443"}.get(url.scheme, "")
    return value if value == "*" else f"{url.scheme}://{url.netloc.removesuffix(default_port)}"


def _database_url(value: str) -> str:
    value = re.sub(r"^(\w+)\+\w+://", r"\1://", value)  # SQLAlchemy's URLs may name a driver
    if not value.startswith(("sqlite:///", "postgresql://", "postgres://")):
        raise ValueError("expected sqlite:///PATH or postgresql://USER@HOST/DATABASE")
    if value in ("sqlite:///", "sqlite:///:memory:"):
        raise ValueError("expected the path of a file after sqlite:///")
    return value


def _folder(path: Path) -> Path:
    try:
        return path.expanduser().absolute()
    except RuntimeError:
        raise ValueError(f"there is no home folder for {path.parts[0]}") from None


def _default_for_none(value: object) -> object:
    if value is None:
        raise PydanticUseDefault
    return value


Folder = Annotated[Path, AfterValidator(_folder)]
Seconds = Annotated[float, Field(gt=0, le=3650 * DAY)]
#: A limit for which 0 means that there is none. None is taken for the default.
Quota = Annotated[NonNegativeInt, BeforeValidator(_default_for_none)]
#: A host app gets no other protocol unless it names it, since it may have routes of its own at those paths.
UsualProtocol = Literal["chat", "legacy", "clawhq", "conversations", "liberclaw", "talkifai", "openai"]
ProtocolName = Literal[UsualProtocol, "ai_sdk", "ag_ui"]


class Settings(BaseModel):
    """The server's settings. docs/configuration.md says what each one does."""

    model_config = ConfigDict(extra="forbid", frozen=True, validate_default=True)

    audience: Literal["team", "customers"] = "team"
    home: Folder = HOME
    host: str = "127.0.0.1"
    port: Annotated[int, Field(ge=1, le=65535)] = 5002
    workers: PositiveInt = 1
    allowed_origins: Annotated[list[Annotated[str, AfterValidator(_origin)]], BeforeValidator(_listed)] = []
    protocols: Annotated[list[ProtocolName], BeforeValidator(_listed)] = list(get_args(UsualProtocol))
    console: bool | None = None
    metrics_token: Annotated[str, Field(min_length=16)] | None = Field(None, repr=False)

    database_url: Annotated[str, AfterValidator(_database_url)] | None = None
    database_pool_size: PositiveInt = 10
    database_timeout_seconds: Seconds = 10
    sqlite_synchronous: Literal["normal", "full"] = "normal"

    agents: dict[str, Any] = {}
    agent_name: str = "openclaw"
    ai_provider: str = "claude"
    openclaw_api_url: str | None = None
    openclaw_gateway_token: str | None = Field(None, repr=False)
    claude_cli_path: str | None = None
    codex_cli_path: str | None = None
    sandbox_user: str | None = Field(None, coerce_numbers_to_str=True)
    xo_projects_root: Folder = Path("~/xo-projects")
    claude_cowork_root: Folder = Path("~/claude-cowork")

    replay_on_reopen: bool = False
    abort_cancels: bool = False

    user_rpm: Quota = 0
    max_turns_per_user: Quota = 0
    user_tokens_per_day: Quota = 0
    user_tokens_per_month: Quota = 0
    max_stored_bytes_per_user: Quota = 0
    max_transcript_bytes_per_user: Quota = 0
    max_attachments_per_user: Quota = 10_000
    max_attachment_bytes_per_user: Quota = 2048 * MiB
    max_streams_per_user: Quota = 0
    max_incoming_bytes_per_user: Annotated[int, Field(ge=8 * MiB), BeforeValidator(_default_for_none)] = (
        512 * MiB
    )
    after_turn_attempts: Annotated[int, Field(ge=1, le=1000)] = 100

    heartbeat_seconds: Seconds = 15
    stream_ttl_seconds: Seconds = 600
    unopened_stream_ttl_seconds: Seconds = DAY
    reopen_wait_seconds: Seconds = 300
    idempotency_ttl_seconds: Seconds = DAY
    pending_ttl_seconds: Seconds = 30 * DAY
    unused_attachment_ttl_seconds: Seconds = DAY
    approval_seconds: Seconds = 300
    park_seconds: Seconds = 60
    silence_seconds: Seconds = 1800
    write_timeout_seconds: Seconds = 30
    warm_seconds: Seconds = 300
    lease_seconds: Seconds = 10
    drain_seconds: Seconds = 120
    housekeeping_seconds: Seconds = 30
    clawhq_timeout_seconds: Seconds = 60
    token_idle_seconds: Seconds = 1800
    token_ttl_seconds: Seconds = DAY
    after_turn_seconds: Seconds = 60

    max_body_bytes: PositiveInt = 8 * MiB
    max_json_depth: Annotated[int, Field(ge=4, le=200)] = 64
    max_json_values: PositiveInt = 100_000
    max_prompt_characters: PositiveInt = 1_000_000
    max_attachments: NonNegativeInt = 10
    max_attachment_bytes: PositiveInt = 20 * MiB
    max_pending_messages: PositiveInt = 100
    max_waiting_turns: NonNegativeInt = 8
    max_resumes: NonNegativeInt = 3
    max_running_turns: PositiveInt = 10_000
    max_streams: PositiveInt = 10_000
    max_agent_processes: PositiveInt = 32
    max_warm_processes: NonNegativeInt = 8
    max_line_bytes: PositiveInt = 32 * MiB
    max_tool_calls: Quota = 0
    max_turn_bytes: PositiveInt = 64 * MiB
    max_tool_result_bytes: PositiveInt = 256 * 1024

    @model_validator(mode="before")
    @classmethod
    def _default_by_audience(cls, values: dict[str, Any]) -> dict[str, Any]:
        defaults = CUSTOMER_DEFAULTS if values.get("audience") == "customers" else {}
        return values | {name: value for name, value in defaults.items() if values.get(name) is None}

    @property
    def for_customers(self) -> bool:
        return self.audience == "customers"

    @property
    def has_budget(self) -> bool:
        return bool(self.user_tokens_per_day or self.user_tokens_per_month)

    def served_protocols(self, *, alone: bool) -> list[ProtocolName]:
        """An app that is Turnwire alone has every protocol by default."""
        has_all = alone and "protocols" not in self.model_fields_set
        return list(dict.fromkeys(get_args(ProtocolName) if has_all else self.protocols))

    def variable(self, setting: str) -> str:
        """The environment variable that is read for a setting."""
        return variable(setting, self.unprefixed)

    @property
    def address(self) -> str:
        host = self.host.strip("[]")
        return f"[{host}]:{self.port}" if ":" in host else f"{host}:{self.port}"

    @property
    def url(self) -> str:
        """Where a client on this machine finds the server."""
        everywhere = self.host.strip("[]") in ("0.0.0.0", "::")
        return f"http://localhost:{self.port}" if everywhere else f"http://{self.address}"

    @property
    def workspace_roots(self) -> tuple[Path, Path]:
        """A client's `workspace` names a project only if it lies under one of these folders."""
        return self.xo_projects_root, self.claude_cowork_root

    @property
    def database(self) -> str:
        return self.database_url or f"sqlite:///{self.home / 'turnwire.db'}"

    @cached_property
    def file(self) -> Path | None:
        """The TOML file that they were read from, which the loader fills in. It is left out of `==`."""
        return None

    @cached_property
    def unprefixed(self) -> Collection[str]:
        """The settings whose variables were read without the prefix. The loader fills this in too."""
        return UNPREFIXED


def variable(setting: str, unprefixed: Collection[str] = UNPREFIXED) -> str:
    """The environment variable for a setting."""
    return setting.upper() if setting in unprefixed else f"TURNWIRE_{setting.upper()}"


def explain(error: ValidationError, known: Collection[str], source: Callable[[str], str]) -> WrongSettings:
    """For each wrong setting, say where it was set and what was expected."""
    problems = []
    for problem in error.errors(include_url=False):
        setting = str(problem["loc"][0]) if problem["loc"] else ""
        reason = problem["msg"].removeprefix("Value error, ")
        keys = "".join(f".{key}" for key in problem["loc"][1:] if isinstance(key, str) and key != "[key]")
        if problem["type"] == "extra_forbidden" and keys:
            reason = "unknown setting"
        elif problem["type"] == "extra_forbidden":
            close = difflib.get_close_matches(setting.lower(), list(known), n=1)
            hint = f"did you mean {close[0]}?" if close else f"expected one of {', '.join(sorted(known))}"
            reason = f"unknown setting; {hint}"
            if setting in Settings.model_fields:
                reason = "this is a setting of the server; move it above the first [table]"
            elif setting in (*SHAPING, "on_interrupt") and "agents" in known:
                reason = "this is a setting of an agent; move it into that agent's table"
        problems.append((source(setting) + keys, reason))
    return WrongSettings(*problems)
