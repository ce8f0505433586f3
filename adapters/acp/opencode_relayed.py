"""opencode's model providers, as a sandbox's relay calls them and as opencode is told of them inside."""

import re
from pathlib import Path
from urllib.parse import urlencode

from ..process.sandbox.provider import (
    ANTHROPIC_URL,
    COMPLETIONS,
    MESSAGES,
    OPENAI_URL,
    RESPONSES,
    STAND_IN,
    ModelAccess,
    Provider,
    bearer,
    cannot_relay,
    first_key,
)
from ..reading.json_values import Json, first_text, parse, table
from . import opencode_home
from .opencode import merged
from .opencode_account import Account

#: The calls of each library that opencode may use for a provider.
LIBRARIES = {
    "@ai-sdk/anthropic": MESSAGES,
    "@ai-sdk/openai": (*RESPONSES, *COMPLETIONS),
    "@ai-sdk/openai-compatible": COMPLETIONS,
    "@openrouter/ai-sdk-provider": COMPLETIONS,
}
#: Where a library finds the URL of a provider that has none: in a variable, or else built in.
DEFAULT_URLS = {
    "@ai-sdk/anthropic": ("ANTHROPIC_BASE_URL", f"{ANTHROPIC_URL}/v1"),
    "@ai-sdk/openai": ("OPENAI_BASE_URL", OPENAI_URL),
}
#: opencode's catalogue is not on disk before its first download.
KNOWN = {
    "anthropic": {"npm": "@ai-sdk/anthropic"},
    "openai": {"npm": "@ai-sdk/openai"},
    "openrouter": {"npm": "@openrouter/ai-sdk-provider", "api": "https://openrouter.ai/api/v1"},
}
#: What opencode may know of a provider and of its options.
KEPT_FIELDS = ("name", "npm", "whitelist", "blacklist")
KEPT_OPTIONS = ("timeout", "headerTimeout", "chunkTimeout", "setCacheKey", "includeUsage")
TUNING = (
    "OPENCODE_MODELS_PATH",
    "OPENCODE_PERMISSION",
    "OPENCODE_DISABLE_*",
    "OPENCODE_E*",
    "OPENCODE_*LOG*",
)


class Providers:
    """The providers of the models that the account's config names."""

    def __init__(self, account: Account) -> None:
        self._account = account
        self._config = opencode_home.config(account)
        names = opencode_home.providers_in_use(self._config)
        self._providers = [self._provider(name) for name in names]

    @property
    def access(self) -> ModelAccess:
        catalogue = opencode_home.catalogue_variables(self._account)
        return ModelAccess(self._providers, catalogue | {"OPENCODE_DISABLE_MODELS_FETCH": "1"}, TUNING)

    @property
    def config(self) -> Json:
        providers = {provider.name: self._inside(provider) for provider in self._providers}
        return self._config | {"provider": providers}

    def _provider(self, name: str) -> Provider:
        entry = self._entry(name)
        options = table(entry, "options")
        if not ("npm" in entry and {"baseURL", "apiKey"} <= options.keys()):
            entry = merged(KNOWN.get(name) or self._catalogued(name), entry)
        models = self._models_in_use(name, entry)
        # A gateway may serve each of its models in another API.
        ways = [{"npm": "@ai-sdk/openai-compatible"} | entry | table(model, "provider") for model in models]
        libraries = [first_text(way, "npm") for way in ways]
        url = first_text(options, "baseURL") or first_text(ways[0], "api") or self._default_url(libraries[0])
        if not (url and LIBRARIES.keys() >= set(libraries)):
            fix = f"In opencode's config, give it `options.baseURL` and an `npm` of {', '.join(LIBRARIES)}."
            raise cannot_relay(f"opencode's provider {name}", fix)

        headers = bearer(first_key(first_text(options, "authToken")))
        if key := "" if headers else self._key(name, entry):
            for library in libraries:
                headers |= {"x-api-key": key} if library == "@ai-sdk/anthropic" else bearer(key)
        for source in options, models[0]:
            headers |= {header: str(value).strip() for header, value in table(source, "headers").items()}
        url = re.sub(r"\$\{([^}]+)\}", lambda found: self._account.variables.get(found[1], found[0]), url)
        if query := table(options, "queryParams"):
            url += f"?{urlencode(query)}"
        paths = {path for library in libraries for path in LIBRARIES[library]}
        return Provider(
            name, url, paths, headers, takes_stream_options=options.get("includeUsage") is not False
        )

    def _models_in_use(self, name: str, entry: Json) -> list[Json]:
        chosen = (first_text(self._config, setting).partition("/") for setting in ("model", "small_model"))
        return [table(table(entry, "models"), model) for provider, _, model in chosen if provider == name]

    def _default_url(self, library: str) -> str:
        variable, url = DEFAULT_URLS.get(library, ("", ""))
        return self._account.variables.get(variable) or url

    def _key(self, name: str, entry: Json) -> str:
        """In opencode's order of precedence. Only a server that the operator has named may need none."""
        options, login = table(entry, "options"), self._account.logins().get(name)
        saved = first_text(login, "key") if first_text(login, "type") == "api" else ""
        variables = opencode_home.key_variables(name, entry)
        key = first_key(first_text(options, "apiKey"), saved, *map(self._account.variables.get, variables))
        if not key and (login or not first_text(options, "baseURL")):
            fix = f"Save a key with `opencode auth login`, or pass {variables[0]} with `pass_env`."
            raise cannot_relay(f"opencode has no API key for {name}, and any other login", fix)
        return key

    def _inside(self, provider: Provider) -> Json:
        entry = self._entry(provider.name)
        options = {name: value for name, value in table(entry, "options").items() if name in KEPT_OPTIONS}
        models = {
            name: {
                field: value for field, value in table(entry["models"], name).items() if field != "headers"
            }
            for name in table(entry, "models")
        }
        return {name: value for name, value in entry.items() if name in KEPT_FIELDS} | {
            "options": options | {"baseURL": provider.url_inside, "apiKey": STAND_IN},
            "models": models,
        }

    def _entry(self, name: str) -> Json:
        return table(table(self._config, "provider"), name)

    def _catalogued(self, name: str) -> Json:
        file = catalogue(self._account)
        return table(parse(file.read_bytes()) or {}, name) if file.is_file() else {}


def catalogue(account: Account) -> Path:
    return Path(account.variables.get("OPENCODE_MODELS_PATH") or account.cache / "models.json")
