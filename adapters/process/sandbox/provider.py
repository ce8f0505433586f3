"""How a runtime reaches its model from a sandbox: the providers outside, and what it is told inside."""

import os
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from urllib.parse import parse_qsl, quote

from pydantic import AnyHttpUrl, TypeAdapter, ValidationError

from ...contract import AgentError
from ...upstream.connections import ServerUrl
from .ports import RELAY_PORT

#: What an agent has in place of the key.
STAND_IN = "the-key-is-outside-the-sandbox"
#: The names of the headers and query parameters that hold a key.
SECRET_NAME = re.compile(r"auth|key|token|secret|pass|sig|code", re.IGNORECASE)
#: A shorter key, such as `not-needed` for a local server, could be part of any text.
SHORTEST_DISTINCT = 16

ANTHROPIC_URL = "https://api.anthropic.com"
OPENAI_URL = "https://api.openai.com/v1"
#: The model calls of each API, below a URL that ends in its version.
MESSAGES = ("/messages", "/messages/count_tokens")
RESPONSES = ("/responses", "/responses/compact")
COMPLETIONS = ("/chat/completions",)

_URL: TypeAdapter[AnyHttpUrl] = TypeAdapter(ServerUrl)


@dataclass(frozen=True)
class Provider:
    name: str
    url: str = field(repr=False)
    #: The only paths below `url` that a sandbox may call.
    paths: Collection[str]
    #: The key, and whatever else the relay adds to each call.
    headers: Mapping[str, str] = field(repr=False)
    #: Patterns for the headers of the runtime's own dialect, which pass both ways.
    own_headers: Sequence[str] = ()
    #: False for a server that refuses to count a stream of chat completions, whose tokens are then estimated.
    takes_stream_options: bool = True

    @property
    def address(self) -> AnyHttpUrl:
        try:
            return _URL.validate_python(self.url)
        except ValidationError as error:
            problem = error.errors()[0]["msg"].removeprefix("Value error, ")
            raise AgentError(f"The URL of the model provider {self.name} is wrong: {problem}") from None

    @property
    def prefix(self) -> str:
        return f"/{quote(self.name, safe='')}"

    @property
    def url_inside(self) -> str:
        return f"http://127.0.0.1:{RELAY_PORT}{self.prefix}"

    @cached_property
    def secrets(self) -> list[str]:
        fields = [*self.headers.items(), *parse_qsl(self.url.partition("?")[2])]
        return [value.removeprefix("Bearer ") for name, value in fields if SECRET_NAME.search(name)]

    def is_given_away_by(self, text: str) -> bool:
        return text.strip() in self.secrets or self.hidden_in(data := os.fsencode(text)) != data

    def hidden_in(self, data: bytes) -> bytes:
        """Some servers quote the key that they refuse, even in the middle of an answer."""
        for secret in self.secrets:
            if len(secret) >= SHORTEST_DISTINCT:
                data = data.replace(os.fsencode(secret), b"[hidden]")
        return data


@dataclass(frozen=True)
class ModelAccess:
    providers: Sequence[Provider]
    #: The variables that send the runtime to the relay.
    variables: Mapping[str, str] = field(default_factory=dict)
    #: Patterns for those of the runtime's own variables that may go inside as they are.
    harmless: Sequence[str] = ()


def first_key(*candidates: str | None) -> str:
    """The first that is not blank. A key that was read from a file often ends in a newline."""
    return next((key for candidate in candidates if (key := (candidate or "").strip())), "")


def bearer(key: str) -> dict[str, str]:
    return {"Authorization": f"Bearer {key}"} if key else {}


def anthropic(variables: Mapping[str, str]) -> Provider | None:
    """The provider that the usual variables of Anthropic's libraries describe, if they hold a key."""
    headers = bearer(first_key(variables.get("ANTHROPIC_AUTH_TOKEN")))
    if key := first_key(variables.get("ANTHROPIC_API_KEY")):
        headers["x-api-key"] = key
    if not headers:
        return None
    for line in variables.get("ANTHROPIC_CUSTOM_HEADERS", "").splitlines():
        name, colon, value = line.partition(":")
        headers |= {name.strip(): value.strip()} if colon else {}
    url = variables.get("ANTHROPIC_BASE_URL") or ANTHROPIC_URL
    return Provider("anthropic", url, [f"/v1{path}" for path in MESSAGES], headers)


def anthropic_variables(provider: Provider) -> dict[str, str]:
    return {"ANTHROPIC_BASE_URL": provider.url_inside, "ANTHROPIC_API_KEY": STAND_IN}


def cannot_relay(login: str, fix: str) -> AgentError:
    return AgentError(f"{login} cannot be used in a sandbox, whose key has to stay outside. {fix}")
