"""The server's agents: each a name for a runtime with its settings."""

import re
import uuid
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

from pydantic import ValidationError

from ..adapters import Adapter
from ..adapters.registry import BUILT_IN_AGENTS, DEMO, adapter_class, conventions_of
from ..adapters.turn import MODES, Mode
from ..settings import (
    PROVIDER_ALIASES,
    RUNTIME_DEFAULTS,
    SHAPING,
    ConfigError,
    Settings,
    WrongSettings,
    explain,
)
from .errors import AgentDisabled, Forbidden, Invalid, UnknownAgent
from .users.keys import Caller

ID_NAMESPACE = uuid.UUID("6f1d3c5e-8a47-4b0c-9d52-7e3b1a9c4f60")


class Agent:
    def __init__(self, name: str, runtime: str, adapter: Adapter, *, for_customers: bool = False) -> None:
        self.name = name
        self.id = str(uuid.uuid5(ID_NAMESPACE, name))
        self.runtime = runtime
        self.conventions = conventions_of(runtime)
        self.adapter = adapter
        self.settings = adapter.settings
        #: Whether its turns pause, rather than end, when they lose their worker.
        self.continues = self.settings.on_interrupt == "continue"
        ceiling = MODES.index(self.settings.max_execution_mode)
        self.modes = [mode for mode in MODES[: ceiling + 1] if mode in adapter.modes]
        usual = [mode for mode in self.modes if mode != "autonomous"] or self.modes or adapter.modes
        self.default_mode = self.settings.execution_mode or usual[-1]
        self._capped = for_customers
        self.modes = [mode for mode in self.modes if not self._is_raised(mode)]

    @property
    def is_unconfined(self) -> bool:
        """Whether it has a shell or files with the rights of the server's account."""
        return self.adapter.has_own_tools and not self.adapter.is_sandboxed

    def mode(self, requested: Mode | None) -> Mode:
        """The execution mode for a turn, if this agent may and can run in it."""
        mode = requested or self.default_mode
        if self._is_raised(mode):
            raise Forbidden(f"A client may not raise the execution mode above {self.default_mode}")
        if mode not in self.adapter.modes:
            raise Invalid(
                f"The {self.runtime} runtime cannot enforce the execution mode {mode};"
                f" it has only {', '.join(self.adapter.modes)}"
            )
        if mode not in self.modes:
            raise Invalid(
                f"The execution mode {mode} is above the max_execution_mode of the agent {self.name},"
                f" which is {self.settings.max_execution_mode}"
            )
        return mode

    def kept_mode(self, chosen: Mode | None) -> Mode:
        """The mode of a session whose client once chose one, perhaps for another agent or audience."""
        return self.default_mode if chosen is None or self._is_raised(chosen) else chosen

    def _is_raised(self, mode: Mode) -> bool:
        return self._capped and MODES.index(mode) > MODES.index(self.default_mode)

    def model(self, requested: str | None) -> str | None:
        try:
            return self.adapter.check_model(requested) if requested else None
        except ValueError as error:
            if self._capped:
                return requested  # admission refuses any model, and not with the adapter's own words
            raise Invalid(f"model: {error}") from None


class Agents:
    """All the agents. They are built when the app is created, so that a wrong setting stops start-up."""

    def __init__(self, settings: Settings) -> None:
        unnamed = () if settings.for_customers else BUILT_IN_AGENTS
        tables = settings.agents | {name: settings.agents.get(name, {}) for name in unnamed}
        self._by_name = {name: _build(name, table, settings) for name, table in tables.items()}
        # Case is forgiven, unless it is all that tells two agents apart.
        spellings = Counter(agent.name.lower() for agent in self)
        self._by_lower_case = {
            agent.name.lower(): agent for agent in self if spellings[agent.name.lower()] == 1
        }
        self._by_lower_case |= {agent.id: agent for agent in self}

        enabled = {agent.name: agent.adapter for agent in self if agent.settings.enabled}
        default, provider = settings.agent_name, settings.ai_provider
        if settings.for_customers:
            if not enabled:
                raise ConfigError('agents: with audience = "customers", name at least one enabled agent')
            default = default if "agent_name" in settings.model_fields_set else next(iter(enabled))
            provider = provider if "ai_provider" in settings.model_fields_set else default
        if provider not in self._by_name:
            provider = PROVIDER_ALIASES.get(provider.lower(), provider)
        self.default = self.named_by(settings.variable("agent_name"), default)
        self.legacy = self.named_by(settings.variable("ai_provider"), provider)

        for name, adapter in enabled.items():
            try:
                adapter.link(enabled)
                self._by_name[name].mode(None)
            except (ValueError, Invalid) as error:
                raise ConfigError(f"agents.{name}: {error}") from None
        #: The first enabled agent in the config other than the scripted one, or else the default agent.
        self.first = next((name for name in settings.agents if name in enabled.keys() - {DEMO}), self.default)
        if settings.for_customers:
            self.first = self.default

    def __iter__(self) -> Iterator[Agent]:
        return iter(self._by_name.values())

    def find(self, name: str) -> Agent | None:
        return self._by_name.get(name) or self._by_lower_case.get(name.lower())

    def visible_to(self, caller: Caller) -> list[Agent]:
        return [agent for agent in self if caller.may_use(agent.name)]

    def get(self, caller: Caller, name: str, *, even_disabled: bool = False) -> Agent:
        """The agent with that name or id."""
        agent = self.find(name)
        if agent is None or not caller.may_use(agent.name):
            known = ", ".join(agent.name for agent in self.visible_to(caller) if agent.settings.enabled)
            raise UnknownAgent(f"Unknown agent {name[:80]!r}; expected one of {known}")
        if not (agent.settings.enabled or even_disabled):
            raise AgentDisabled(f"The agent {agent.name} is disabled (agents.{agent.name}.enabled)")
        return agent

    def named_by(self, source: str, name: str) -> str:
        """The agent that an operator means, in the setting or flag `source`."""
        if agent := self.find(name):
            return agent.name
        raise WrongSettings((source, f"unknown agent {name!r}; expected one of {', '.join(self._by_name)}"))


def _build(name: str, table: Any, settings: Settings) -> Agent:
    if not re.fullmatch(r"[A-Za-z0-9][\w.-]{0,63}", name, re.ASCII):
        raise ConfigError(f"agents.{name}: a name is up to 64 letters, digits, dots, dashes and underscores")
    if isinstance(table, Adapter):
        runtime, adapter = type(table).__name__.lower(), table
    else:
        runtime, adapter = _configured(name, table, settings)
    if adapter.settings.on_interrupt == "continue" and not adapter.can_continue:
        raise WrongSettings((f"agents.{name}.on_interrupt", f"the {runtime} runtime cannot honour this"))
    if not (settings.for_customers and adapter.settings.enabled):
        return Agent(name, runtime, adapter, for_customers=settings.for_customers)
    agent = Agent(name, runtime, _restrained(name, adapter), for_customers=True)
    if agent.is_unconfined and agent.settings.trusted is not True:
        raise ConfigError(
            f"agents.{name}: it has tools of its own, with which customers could run commands or read files"
            " as this server's user. If its runtime allows that, take them away or set sandbox = true."
            " Otherwise accept the risk with trusted = true"
        )
    return agent


def _restrained(name: str, adapter: Adapter) -> Adapter:
    if adapter.settings.workspace:
        raise ConfigError(f'agents.{name}.workspace: with audience = "customers", each user has their own')
    try:
        return adapter.for_customers()
    except ValueError as error:
        raise ConfigError(f"agents.{name}: {error}") from None


def _configured(name: str, table: Any, settings: Settings) -> tuple[str, Adapter]:
    if not isinstance(table, Mapping):
        raise ConfigError(f"agents.{name}: expected a table of settings, or an Adapter")

    values = dict(table)
    runtime = str(values.pop("runtime", name))
    try:
        adapter = adapter_class(runtime)
    except ValueError as error:
        reason = error if "runtime" in table else 'required, such as runtime = "openai"'
        raise ConfigError(f"agents.{name}.runtime: {reason}") from None

    inherited = {
        key: setting for key, setting in RUNTIME_DEFAULTS.get(runtime, {}).items() if key not in values
    }
    if "sandbox" in values and "sandbox_user" in adapter.Settings.model_fields.keys() - values.keys():
        inherited["sandbox_user"] = "sandbox_user"
    values |= {key: value for key, setting in inherited.items() if (value := getattr(settings, setting))}

    def source(key: str) -> str:
        return settings.variable(inherited[key]) if key in inherited else f"agents.{name}.{key}".rstrip(".")

    lacking = sorted(values.keys() & SHAPING - adapter.Settings.model_fields.keys())
    if lacking and adapter.Settings.model_config.get("extra") == "forbid":
        raise WrongSettings(*((source(key), f"the {runtime} runtime cannot honour this") for key in lacking))
    try:
        return runtime, adapter(adapter.Settings(**values))
    except ValidationError as error:
        raise explain(error, [*adapter.Settings.model_fields, "runtime"], source) from None
    except ValueError as error:
        raise ConfigError(f"agents.{name}: {error}") from None
