"""Codex's model provider, as the relay of a sandbox calls it and as Codex is told of it inside."""

from urllib.parse import urlencode

from ..contract import AgentError
from ..process.sandbox.provider import OPENAI_URL, RESPONSES, Provider, bearer, cannot_relay, first_key
from ..reading.json_values import Json, first_text, table
from .account import Account

#: What Codex may know of the provider. By the name it tells whether the provider can compact a thread.
KEPT_FIELDS = ("name", "request_max_retries", "stream_max_retries", "stream_idle_timeout_ms")
#: The provider that is built into Codex, but for its URL.
BUILT_IN: Json = {
    "name": "OpenAI",
    "requires_openai_auth": True,
    "env_http_headers": {"OpenAI-Organization": "OPENAI_ORGANIZATION", "OpenAI-Project": "OPENAI_PROJECT"},
}
OWN_HEADERS = (
    *("originator", "version", "thread?id", "x-codex-*", "x-openai-internal-codex-*", "x-openai-subagent"),
    *("x-reasoning-included", "openai-model"),
)
HOW_TO_GIVE_A_KEY = "Set CODEX_API_KEY for the server, or give Codex a model provider with an `env_key`."


def relayed_provider(account: Account) -> Provider:
    name, entry, variables = _name(account), _entry(account), account.environment
    if "profile" in account.config:  # Codex would ignore the whole file, and with it the relay
        raise AgentError("Codex no longer takes `profile` in its config.toml. Move its settings to the top.")
    if "auth" in entry or "aws" in entry or not entry:
        fix = "In Codex's config.toml, name a provider with a `base_url`, and an `env_key` if it needs a key."
        raise cannot_relay(f"Codex's model provider {name}", fix)

    key = first_key(first_text(entry, "experimental_bearer_token"))
    if (variable := first_text(entry, "env_key")) and not (key := first_key(variables.get(variable))):
        raise AgentError(f"Set {variable}, the key that Codex's config.toml names.")
    if not key and entry.get("requires_openai_auth") and not (key := account.api_key):
        raise cannot_relay("Codex has no API key, and a ChatGPT login", HOW_TO_GIVE_A_KEY)
    headers = {header: str(value) for header, value in table(entry, "http_headers").items()}
    for header, variable in table(entry, "env_http_headers").items():
        headers |= {header: value} if (value := first_key(variables.get(str(variable)))) else {}

    own_url = first_text(account.config, "openai_base_url") or variables.get("OPENAI_BASE_URL")
    url = first_text(entry, "base_url") or own_url or OPENAI_URL
    if query := table(entry, "query_params"):
        url += f"?{urlencode(query)}"
    return Provider(name, url, RESPONSES, headers | bearer(key), OWN_HEADERS)


def relay_settings(account: Account, provider: Provider) -> Json:
    """What takes the place of the provider in a sandbox's config.toml."""
    kept = {name: value for name, value in _entry(account).items() if name in KEPT_FIELDS}
    entry = {"name": provider.name, **kept, "base_url": provider.url_inside, "wire_api": "responses"}
    return {"model_provider": "turnwire", "model_providers": {"turnwire": entry}}


def _name(account: Account) -> str:
    return first_text(account.config, "model_provider") or "openai"


def _entry(account: Account) -> Json:
    return account.provider or (BUILT_IN if _name(account) == "openai" else {})
