"""An agent's settings for its sandbox."""

import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Annotated, NamedTuple, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, BeforeValidator, ByteSize, Field, TypeAdapter, model_validator

from ...contract import AgentError, AgentSettings

MiB = 2**20

_NAME = re.compile(r"(\*\.)?([a-z0-9_-]{1,63}\.)*[a-z][a-z0-9-]{0,62}")


class Host(NamedTuple):
    """A name and a port. In a setting, the name may begin with `*.` to stand for all names below it."""

    name: str
    port: int

    @classmethod
    def parse(cls, text: str) -> "Host":
        """From `name`, `name:port` or a URL. The port is 443 unless the text says otherwise."""
        with suppress(ValueError):
            url = urlsplit(text if "://" in text else f"https://{text}")
            name = (url.hostname or "").removesuffix(".").encode("idna").decode()
            port = {"http": 80, "https": 443}.get(url.scheme) if url.port is None else url.port
            if _NAME.fullmatch(name) and port and url.username is None:
                return cls(name, port)
        raise ValueError(f"expected a name such as pypi.org, *.github.com or example.com:8443, not {text!r}")

    def covers(self, asked: "Host") -> bool:
        is_below = self.name.startswith("*.") and asked.name.endswith(self.name[1:])
        return self.port == asked.port and (is_below or self.name == asked.name)


def _host(text: str) -> str:
    name, port = Host.parse(text := text.strip())
    if name.rpartition(".")[2] == "localhost":
        raise ValueError(f"a sandbox never reaches the server's own machine, so {text!r} cannot work")
    if text.split("://")[-1].partition("/")[2]:
        raise ValueError(f"{text!r} has a path, but all of a host is opened; write {name}")
    return f"{name}:{port}"


def _absolute(path: Path) -> Path:
    with suppress(RuntimeError):
        path = path.expanduser()
    if not path.is_absolute() or path.resolve() == Path("/"):
        raise ValueError(f"expected an absolute path other than /, not {str(path)!r}")
    return path


def _size(value: object) -> int:
    """Less than a mebibyte is taken for a mistake in the unit."""
    with suppress(ValueError, OverflowError):
        if MiB <= (size := TypeAdapter(ByteSize).validate_python(value)) <= 2**60:
            return int(size)
    raise ValueError(f'expected a size of at least 1 MiB, in bytes or such as "512MiB", not {value!r}')


def _hosts_listed(value: object) -> object:
    return value.replace(",", " ").split() if isinstance(value, str) else value


def _paths_listed(value: object) -> object:
    return [value] if isinstance(value, str | Path) else value


Hosts = Annotated[tuple[Annotated[str, AfterValidator(_host)], ...], BeforeValidator(_hosts_listed)]
Paths = Annotated[tuple[Annotated[Path, AfterValidator(_absolute)], ...], BeforeValidator(_paths_listed)]
Size = Annotated[int, BeforeValidator(_size)]


class SandboxSettings(AgentSettings):
    sandbox: bool = False
    #: The account that runs the sandbox, for a server that runs as root.
    sandbox_user: str | None = Field(None, coerce_numbers_to_str=True)
    sandbox_hosts: Hosts = ()
    #: More files and folders that the sandbox may read.
    sandbox_paths: Paths = ()
    #: Threads count as processes.
    sandbox_processes: int = Field(512, ge=8, le=2**22)
    sandbox_memory_bytes: Size = 4096 * MiB
    sandbox_file_bytes: Size = 1024 * MiB
    sandbox_tmp_bytes: Size = 512 * MiB

    @model_validator(mode="after")
    def _is_meant(self) -> Self:
        given = sorted(self.model_fields_set & (SANDBOX_SETTINGS - {"sandbox"}))
        if given and "sandbox" not in self.model_fields_set:
            raise ValueError(f"{given[0]} needs sandbox = true")
        if self.sandbox and self.workspace:
            raise ValueError("workspace cannot be set with sandbox = true, which gives each user their own")
        return self

    def allows(self, target: str) -> Host | None:
        """The host of a URL or a `name:port`, if it is one of `sandbox_hosts`."""
        with suppress(ValueError):
            asked = Host.parse(target)
            if "*" not in asked.name and any(Host.parse(host).covers(asked) for host in self.sandbox_hosts):
                return asked
        return None

    def check_reachable(self, servers: Mapping[str, str]) -> None:
        """A runtime would go on without an MCP server that it cannot reach. `servers` has URLs by name."""
        for name, url in servers.items():
            if not self.allows(url):
                raise AgentError(
                    f"The sandbox cannot reach the MCP server {name}. Add its host to sandbox_hosts if that"
                    " is public, or else call it from one of the agent's `tools`."
                )


SANDBOX_SETTINGS = SandboxSettings.model_fields.keys() - AgentSettings.model_fields.keys()
