"""The tokens of an ACP agent's turn."""

from ..events import Usage
from ..reading.json_values import count_in
from ..upstream.usage import with_total


def reported(usage: object, model: str | None) -> Usage:
    counted = Usage(
        input=count_in(usage, "inputTokens"),
        output=count_in(usage, "outputTokens"),
        reasoning=count_in(usage, "thoughtTokens"),
        cache_read=count_in(usage, "cachedReadTokens"),
        cache_write=count_in(usage, "cachedWriteTokens"),
        model=model,
    )
    # Some agents, such as opencode, count the reasoning apart from the output. Only their total shows that.
    return with_total(counted, count_in(usage, "totalTokens"))
