"""Reads the settings. Arguments override the environment, which overrides the TOML file."""

import codecs
import difflib
import os
import tomllib
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from .settings import HOME, UNPREFIXED, ConfigError, Settings, explain, variable

FILE_NAME = "turnwire.toml"
#: These look like misspelt settings, but Kubernetes sets one and our agent processes carry the others.
NOT_SETTINGS = {"TURNWIRE_PORT", "TURNWIRE_WORKER_TAG", "TURNWIRE_USER_TAG", "TURNWIRE_SESSION_TAG"}

StrPath = str | os.PathLike[str]


def config_file(config: StrPath | None = None, home: StrPath | None = None) -> Path | None:
    """The TOML file in use. A file that was named must exist; the default in the home folder is optional."""
    if named := config or os.environ.get("TURNWIRE_CONFIG"):
        return expanded(named)
    path = expanded(home or os.getenv("TURNWIRE_HOME", "").strip() or HOME) / FILE_NAME
    try:
        return path if path.exists() else None
    except OSError:  # reading it says what is wrong
        return path


def expanded(path: StrPath) -> Path:
    """A `~name` that has no home folder stays as it is, and is reported when the path is used."""
    return Path(os.path.expanduser(path))  # noqa: PTH111


def load_settings(config: StrPath | None = None, **arguments: Any) -> Settings:
    return load_with(UNPREFIXED, config, **arguments)


def load_with(unprefixed: Collection[str], /, config: StrPath | None = None, **arguments: Any) -> Settings:
    """Only the settings in `unprefixed` have variables without the prefix. With customers, none has."""
    path = config_file(config, arguments.get("home"))
    from_file = _read_file(path) if path else {}
    audience = arguments.get("audience") or os.getenv("TURNWIRE_AUDIENCE", "").strip()
    if (audience or from_file.get("audience")) == "customers":
        unprefixed = ()
    from_environment = _read_environment(unprefixed)

    def source(setting: str) -> str:
        if setting in arguments:
            return setting
        return variable(setting, unprefixed) if setting in from_environment else f"{path}: {setting}"

    values = from_file | from_environment | arguments
    if all(isinstance(layer.get("agents"), Mapping) for layer in (from_file, arguments)):
        values["agents"] = {**from_file["agents"], **arguments["agents"]}
    try:
        settings = Settings(**values)
    except ValidationError as error:
        raise explain(error, Settings.model_fields, source) from None
    vars(settings).update(file=path, unprefixed=unprefixed)
    return settings


def has_prefixed_port() -> bool:
    """Kubernetes sets the same variable to the address of a service."""
    port = os.getenv("TURNWIRE_PORT", "").strip()
    return bool(port) and "://" not in port


def _read_environment(unprefixed: Collection[str]) -> dict[str, Any]:
    settings = {variable(name, unprefixed): name for name in Settings.model_fields.keys() - {"agents"}}
    if not has_prefixed_port():
        settings.pop("TURNWIRE_PORT", None)
    known = {*settings, *NOT_SETTINGS}
    for name in os.environ:
        # Only near misses are refused: orchestrators set variables such as TURNWIRE_SERVICE_HOST.
        if name.startswith("TURNWIRE_") and name not in known:
            meant = name.removeprefix("TURNWIRE_").lower()
            if close := difflib.get_close_matches(meant, settings.values(), n=1, cutoff=0.8):
                raise ConfigError(f"{name}: unknown setting; did you mean {variable(close[0], unprefixed)}?")
    return {setting: value for name, setting in settings.items() if (value := os.getenv(name, "").strip())}


def _read_file(path: Path) -> dict[str, Any]:
    try:
        data = path.read_bytes()
        utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        table = tomllib.loads(data.decode("utf-16" if utf16 else "utf-8-sig"))
    except OSError as error:
        raise ConfigError(f"{path}: {error.strerror}") from None
    except UnicodeDecodeError as error:
        raise ConfigError(f"{path}: save this file as UTF-8 ({error})") from None
    except tomllib.TOMLDecodeError as error:
        raise ConfigError(f"{path}: not valid TOML: {error}") from None
    # A setting may be spelled as its environment variable is.
    spellings = {
        spelled: name for name in Settings.model_fields for spelled in (variable(name), name.upper())
    }
    return {spellings.get(key, key): value for key, value in table.items()}
