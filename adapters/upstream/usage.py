"""Reads a provider's count of tokens, in each of the three wire formats.

A count that is no number raises `ValueError`, `TypeError` or `AttributeError`.
"""

from dataclasses import replace
from typing import Literal

from ..events import Usage
from ..reading.json_values import Json

#: What a server means by the tokens that are only in its total.
Unlisted = Literal["reasoning", "cache_write"]
_ONLY_ANTHROPICS = {"cache_read_input_tokens", "cache_creation_input_tokens", "iterations"}


def of_any_format(counts: Json) -> Usage:
    """Gateways mix the formats, so the fields tell which one this is."""
    if "prompt_tokens" in counts:
        return of_chat_completion(counts)
    return of_message(counts) if counts.keys() & _ONLY_ANTHROPICS else of_response(counts)


def of_chat_completion(counts: Json, unlisted: Unlisted = "reasoning") -> Usage:
    usage = _of_openai(counts, "prompt_tokens", "completion_tokens")
    return with_total(usage, _count(counts, "total_tokens"), unlisted)


def of_response(counts: Json) -> Usage:
    return with_total(_of_openai(counts, "input_tokens", "output_tokens"), _count(counts, "total_tokens"))


def of_message(counts: Json) -> Usage:
    """Anthropic's own fields leave out the `iterations` that compact the context or ask another model."""
    iterations = counts.get("iterations") or ()
    compactions = (each for each in iterations if each.get("type") == "compaction")
    listed = sum(map(_of_anthropic, iterations), Usage())
    least = sum(map(_of_anthropic, compactions), _of_anthropic(counts))
    return replace(listed, reasoning=least.reasoning) if listed.tokens > least.tokens else least


def with_total(usage: Usage, total: int, unlisted: Unlisted = "reasoning") -> Usage:
    """OpenAI counts reasoning within the output. xAI and Gemini count it apart, which their total shows."""
    if not total and usage.reasoning > usage.output:
        total = usage.tokens + usage.reasoning
    if (rest := total - usage.tokens) <= 0:
        return usage
    if unlisted == "cache_write":
        return usage + Usage(cache_write=rest)
    return replace(usage, output=usage.output + rest, reasoning=usage.reasoning or rest)


def _of_openai(counts: Json, read: str, written: str) -> Usage:
    """The count of what was read includes the cached tokens."""
    details = counts.get(f"{read}_details")
    cache_read, cache_write = _count(details, "cached_tokens"), _count(details, "cache_write_tokens")
    return Usage(
        input=max(0, _count(counts, read) - cache_read - cache_write),
        output=_count(counts, written),
        reasoning=_count(counts.get(f"{written}_details"), "reasoning_tokens"),
        cache_read=cache_read,
        cache_write=cache_write,
    )


def _of_anthropic(counts: Json) -> Usage:
    return Usage(
        input=_count(counts, "input_tokens"),
        output=_count(counts, "output_tokens"),
        reasoning=_count(counts.get("output_tokens_details"), "thinking_tokens"),
        cache_read=_count(counts, "cache_read_input_tokens"),
        cache_write=_count(counts, "cache_creation_input_tokens"),
    )


def _count(counts: Json | None, name: str) -> int:
    return max(0, int((counts or {}).get(name) or 0))
