"""The model providers of an ACP agent other than opencode, for a sandbox's relay."""

from collections.abc import Mapping

from ..process.sandbox.provider import (
    COMPLETIONS,
    OPENAI_URL,
    RESPONSES,
    STAND_IN,
    ModelAccess,
    Provider,
    anthropic,
    anthropic_variables,
    bearer,
    cannot_relay,
    first_key,
)


def by_variables(title: str, variables: Mapping[str, str]) -> ModelAccess:
    """For an agent that we do not configure. Most read the usual variables of these providers' libraries."""
    providers: list[Provider] = []
    inside: dict[str, str] = {}
    if provider := anthropic(variables):
        providers.append(provider)
        inside |= anthropic_variables(provider)
    if key := first_key(variables.get("OPENAI_API_KEY")):
        url = variables.get("OPENAI_BASE_URL") or OPENAI_URL
        providers.append(provider := Provider("openai", url, (*RESPONSES, *COMPLETIONS), bearer(key)))
        inside |= {"OPENAI_BASE_URL": provider.url_inside, "OPENAI_API_KEY": STAND_IN}
    if not providers:
        raise cannot_relay(
            f"{title}'s own login",
            "If it reads ANTHROPIC_API_KEY or OPENAI_API_KEY, and the _BASE_URL that goes with that, give it"
            " one with `pass_env`.",
        )
    return ModelAccess(providers, inside)
