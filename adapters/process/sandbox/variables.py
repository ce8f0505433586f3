"""The environment of a sandbox: what the agent's settings name, without any key to a model."""

import os
from collections.abc import Collection, Mapping
from pathlib import Path

from ..environment import matches
from .ports import PROXY_PORT
from .provider import ModelAccess
from .view import View

USER = "agent"
#: The server's variables that go inside without being named.
INHERITED = ("LANG", "LANGUAGE", "LC_*", "TZ", "DO_NOT_TRACK")
#: These stay outside even if they are named: other logins to models, and places that do not exist inside.
WITHHELD = (
    *("*_API_KEY", "*_AUTH_TOKEN", "*_OAUTH_TOKEN", "*_ACCESS_TOKEN", "*_CUSTOM_HEADERS", "*_AUTH_CONTENT"),
    *("*_PROXY", "*_proxy", "*TMPDIR"),
)
OWN_NAMES = "localhost,127.0.0.1,::1,0.0.0.0,sandbox"
SYSTEM_PATH = ("/usr/local/bin", "/usr/bin", "/bin")


def let_in(outside: Mapping[str, str], named: Collection[str], access: ModelAccess) -> dict[str, str]:
    """What a sandbox gets of the variables that the process would have `outside`."""
    kept = {
        name: value
        for name, value in outside.items()
        if matches(name, ("PATH", *INHERITED, *access.harmless, *named))
        and not matches(name, WITHHELD)
        and not any(provider.is_given_away_by(value) for provider in access.providers)
    }
    return kept | dict(access.variables)


def completed(variables: Mapping[str, str], home: Path, view: View) -> dict[str, str]:
    """With the variables that describe the sandbox itself."""
    folders = variables.get("PATH", "").split(os.pathsep)
    path = [folder for folder in folders if folder.startswith("/") and view.touches(Path(folder))]
    proxy = f"http://127.0.0.1:{PROXY_PORT}"
    network = {"http_proxy": proxy, "https_proxy": proxy, "no_proxy": OWN_NAMES}
    return {
        "LANG": "C.UTF-8",
        **variables,
        **network,
        **{name.upper(): value for name, value in network.items()},
        "PATH": os.pathsep.join(dict.fromkeys([*path, *SYSTEM_PATH])),
        "HOME": str(home),
        "USER": USER,
        "LOGNAME": USER,
    }
