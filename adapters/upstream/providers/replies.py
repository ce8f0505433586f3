"""The shapes that servers give to a reply, and to their list of models."""

import re
from typing import Any

from ...reading.json_values import Json, first_text, mend

# How a reply ends. Any other `finish_reason` is a failure.

ENDS_IN_CALLS = {"tool_calls", "function_call", "tool_use"}
#: Together and Text Generation Inference name the end token, and gateways pass on Anthropic's words.
ENDS_WELL = {"stop", "eos", "eos_token", "stop_sequence", "end_turn", *ENDS_IN_CALLS}
#: From Z.ai and Mistral.
ENDS_WITH_FULL_CONTEXT = {"model_context_window_exceeded", "model_length"}
ENDS_AT_A_LIMIT = {"length", "max_tokens", "max_output_tokens", *ENDS_WITH_FULL_CONTEXT}


def ending_of(choice: Json) -> str:
    """OpenRouter gives the provider's reason beside its own, which may hide an error's cause or a limit."""
    reason, native = choice.get("finish_reason") or "", choice.get("native_finish_reason")
    if native and str(native).lower() in ENDS_AT_A_LIMIT:
        reason = native
    elif native and reason == "error":
        reason = f"error: {native}"
    return mend(reason).lower()[:100]


# What a delta holds.

#: MiniMax, and servers that run a reasoning model without a parser for it, leave these in the text.
THINK_TAGS = ("<think>", "</think>")
#: DeepSeek refuses a reply that has no `reasoning_content`.
BLANK_REASONING = " "


def thought_and_text(delta: Json) -> tuple[str, str]:
    thought = delta.get("reasoning_content") or delta.get("reasoning") or ""
    text = delta.get("content") or ""
    if type(text) is list:  # Mistral's reasoning models send parts
        thought += "".join(_text_of(part.get("thinking")) for part in text if _is_a("thinking", part))
        text = _text_of(text)
    if type(text) is not str or type(thought) is not str:
        raise TypeError("a delta is not text")
    return thought, text


def refusal_in(delta: Json) -> str:
    """What the model wrote in place of an answer."""
    if type(parts := delta.get("content")) is list:
        return "".join(first_text(part, "refusal") for part in (delta, *parts))
    return first_text(delta, "refusal")


def _text_of(parts: Any) -> str:
    if isinstance(parts, str):
        return parts
    return "".join(part.get("text") or "" for part in parts or () if _is_a("text", part))


def _is_a(kind: str, part: object) -> bool:
    return isinstance(part, dict) and part.get("type") == kind


def add_details(blocks: list[Json], fragments: list[Json]) -> None:
    """OpenRouter streams each block of `reasoning_details` in fragments, and wants the blocks back whole."""
    for fragment in fragments:
        block = blocks[-1] if blocks else {}
        prose = {"reasoning.text": "text", "reasoning.summary": "summary"}.get(fragment.get("type", ""))
        if prose and all(block.get(key) == fragment.get(key) for key in ("type", "index")):
            whole = (block.get(prose) or "") + (fragment.get(prose) or "")
            block |= {key: value for key, value in fragment.items() if value} | {prose: whole}
        else:
            blocks.append(fragment)


def without_reasoning(item: Json) -> Json:
    """A message with as little of its reasoning as its server is likely to accept."""
    if item["role"] != "assistant":
        return item
    changes: Json = {}
    if item.get("reasoning_content"):
        changes["reasoning_content"] = BLANK_REASONING
    if blocks := item.get("reasoning_details"):  # the encrypted ones hold Gemini's signatures
        changes["reasoning_details"] = [block for block in blocks if _is_a("reasoning.encrypted", block)]
    if (text := item["content"] or "").lstrip().startswith(THINK_TAGS[0]):
        answer = text.partition(THINK_TAGS[1])[2].lstrip()
        changes["content"] = answer or (None if "tool_calls" in item else text)
    return item | changes if changes else item


# How `/models` answers.


def lists_models(body: bytes) -> bool:
    """Together sends a bare list. A long list may have been read only in part, so it is not parsed."""
    return bool(re.match(rb'\s*\[|\s*\{.*?"(data|models)"\s*:\s*\[', body, re.DOTALL))
