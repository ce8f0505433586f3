"""The variables that Claude Code reads when it uses a cloud provider instead of Anthropic's own API."""

from collections.abc import Mapping
from typing import NamedTuple

from .account import Account


class Cloud(NamedTuple):
    #: The variables that select it.
    switches: tuple[str, ...]
    #: Each of these is a way to log in.
    logins: tuple[str, ...]
    others: tuple[str, ...]
    #: Where its libraries look for credentials under HOME, by the variable that can name another place.
    files: Mapping[str, str]

    def is_selected(self, variables: Mapping[str, str]) -> bool:
        return any(variables.get(name, "").lower() in ("1", "true", "yes", "on") for name in self.switches)


CLOUDS = (
    Cloud(
        ("CLAUDE_CODE_USE_BEDROCK", "CLAUDE_CODE_USE_MANTLE", "CLAUDE_CODE_USE_ANTHROPIC_AWS"),
        (
            *("AWS_ACCESS_KEY_ID", "AWS_BEARER_TOKEN_BEDROCK", "AWS_PROFILE", "AWS_WEB_IDENTITY_TOKEN_FILE"),
            *("AWS_CONTAINER_CREDENTIALS_RELATIVE_URI", "AWS_CONTAINER_CREDENTIALS_FULL_URI"),
        ),
        (
            *("AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN", "AWS_ROLE_ARN"),
            *("AWS_REGION", "AWS_DEFAULT_REGION"),
            *("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE"),
        ),
        {"AWS_CONFIG_FILE": ".aws/config", "AWS_SHARED_CREDENTIALS_FILE": ".aws/credentials"},
    ),
    Cloud(
        ("CLAUDE_CODE_USE_VERTEX",),
        ("GOOGLE_APPLICATION_CREDENTIALS",),
        ("CLOUD_ML_REGION", "GOOGLE_CLOUD_PROJECT", "GCLOUD_PROJECT"),
        {
            "GOOGLE_APPLICATION_CREDENTIALS": ".config/gcloud/application_default_credentials.json",
            "CLOUDSDK_CONFIG": ".config/gcloud",
        },
    ),
    Cloud(
        ("CLAUDE_CODE_USE_FOUNDRY",),
        ("ANTHROPIC_FOUNDRY_API_KEY", "AZURE_CLIENT_ID"),
        ("AZURE_TENANT_ID", "AZURE_CLIENT_SECRET", "AZURE_FEDERATED_TOKEN_FILE"),
        {"AZURE_CONFIG_DIR": ".azure"},
    ),
)


def needed_variables(environment: Mapping[str, str], own: Mapping[str, str]) -> list[str]:
    """What the cloud that `environment` selects would read from the server's variables.

    An agent that has a login among its `own` variables, or in Claude Code's settings, needs none of them.
    """
    own = {**own, **Account(environment).variables}
    values = {**environment, **own}
    return [
        name
        for cloud in CLOUDS
        if cloud.is_selected(values) and not any(map(own.get, cloud.logins))
        for name in (*cloud.logins, *cloud.others)
        if name not in own
    ]
