"""What differs between the servers that speak chat completions, with no I/O.

No server is recognised by its address, since gateways hide that. Each difference is recognised by what the
server sends. `docs/openai-agents.md` says where each fact comes from.
"""

import json
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ..reading.json_values import Json, mend
from .parts import joined

EXCERPT_CHARACTERS = 1_000

# How a reply ends. Any other `finish_reason` is a failure.

ENDS_IN_CALLS = {"tool_calls", "function_call", "tool_use"}
#: Together and Text Generation Inference name the end token, and gateways pass on Anthropic's words.
ENDS_WELL = {"stop", "eos", "eos_token", "stop_sequence", "end_turn", *ENDS_IN_CALLS}
#: From Z.ai and Mistral.
ENDS_WITH_FULL_CONTEXT = {"model_context_window_exceeded", "model_length"}
ENDS_AT_A_LIMIT = {"length", "max_tokens", *ENDS_WITH_FULL_CONTEXT}


def ending_of(choice: Json) -> str:
    """OpenRouter turns some of a provider's reasons into `error`, and gives the original beside it."""
    reason = choice.get("finish_reason") or ""
    if reason == "error" and (native := choice.get("native_finish_reason")):
        reason = f"error: {native}"
    return mend(reason).lower()[:100]


# What a delta holds.

#: MiniMax, and servers that run a reasoning model without a parser for it, leave these in the text.
THINK_TAGS = ("<think>", "</think>")
#: DeepSeek refuses a reply that has no `reasoning_content`.
BLANK_REASONING = " "


def thought_and_text(delta: Json) -> tuple[str, str]:
    thought = delta.get("reasoning_content") or delta.get("reasoning") or ""
    text = delta.get("content") or delta.get("refusal") or ""
    if type(text) is list:  # Mistral's reasoning models send parts
        thought += "".join(_text_of(part.get("thinking")) for part in text if _is_a("thinking", part))
        text = _text_of(text)
    if type(text) is not str or type(thought) is not str:
        raise TypeError("a delta is not text")
    return thought, text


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


# How an error is worded.

_OVERFLOW = re.compile(
    r"context[ _-]?(length|window|size|limit|overflow)"  # OpenAI, vLLM, llama.cpp, LM Studio and Mistral
    r"|(prompt|input|request|conversation)[ _](is |was )?too[ _](long|large)"  # Anthropic and Bedrock
    r"|(prompt|input) (exceeds|tokens?.{0,40} exceed|length)"  # Gemini, Copilot, Z.ai and DashScope
    r"|max(imum)?[ _](prompt|input|model|sequence)[ _](len|tokens)"  # xAI and vLLM
    r"|max_tokens must be at least 1, got [-0]"  # older versions of vLLM
    r"|reduce the length"  # Groq and Cerebras
    r"|token limit|too many (input )?tokens"  # Moonshot
    r"|tokens \+ `max_new_tokens`|must have less than \d+ tokens",  # Text Generation Inference and Together
    re.IGNORECASE,
)
#: OpenAI's 429 for one request that exceeds a whole minute's allowance. No wait can help it.
_BEYOND_ALLOWANCE = re.compile(r"request too large.{0,200}tokens per min", re.IGNORECASE)
_USAGE_LIMIT = re.compile(r"rate.?limit|quota|per (min|hour|day)", re.IGNORECASE)
_FILTER = re.compile(
    r"content.?(filter|policy)|moderation|flagged|safety|sensitive|inappropriate|guardrail|^refusal$",
    re.IGNORECASE,
)
_REFUSAL = re.compile(
    r"content[ _-]?(filter|management|policy)|usage polic|was flagged"
    r"|prohibited_content|new_sensitive",  # Gemini and MiniMax
    re.IGNORECASE,
)
_UNREADABLE = re.compile(
    r"image[ _](input|url)|multi-?modal"  # llama.cpp, Ollama, OpenRouter, OpenAI and vLLM
    r"|(process|decode|load|invalid|unsupported|valid|many) (the |input )?(image|pdf)"
    r"|\.(image|pdf)\.source\."  # Anthropic
    r"|unsupported content(\[\]\.| part )type"  # llama.cpp, of a PDF
    r"|(payload|entity) too large",
    re.IGNORECASE,
)
_OUTAGE = re.compile(r"overloaded|unavailable|timed? ?out|network.error|insufficient", re.IGNORECASE)
_STATUS = re.compile(r'"(?:code|status)":\s*"?([45]\d\d)\b')
_LOADING = re.compile(r"loading model|model .{0,100}\bloading", re.IGNORECASE)


def is_error(chunk: Json) -> bool:
    """Whether a chunk of a stream, or the body of a 200, reports an error."""
    match chunk:
        case {"object": "error"} | {"type": "error"} | {"detail": str()}:  # vLLM, Anthropic and FastAPI
            return True
        case {"base_resp": {"status_code": code}} if code:  # MiniMax
            return True
        case {"code": int(code), "message": str()} if 400 <= code < 600:
            return True
    return bool(chunk.get("error"))


def explain(body: bytes | str) -> str:
    """The message in a server's error, whichever of the usual shapes it has."""
    text = body if isinstance(body, str) else body.decode(errors="replace")
    try:
        found = json.loads(text)
    except (ValueError, RecursionError):
        found = None
    if isinstance(found, list) and found:  # Gemini wraps its errors in a list
        found = found[0]
    for key in ("error", "detail", "message"):
        if isinstance(found, dict) and key in found:
            found = found[key]
    message = mend(found) if isinstance(found, str) else text
    return " ".join(message.split())[:EXCERPT_CHARACTERS] or "no reason given"


def says_overflow(report: str) -> bool:
    """Errors about a rate or a quota speak of token limits too."""
    return bool(
        _BEYOND_ALLOWANCE.search(report) or (_OVERFLOW.search(report) and not _USAGE_LIMIT.search(report))
    )


def says_refusal(report: str) -> bool:
    """Agent programs pass on a server's words without its status, so only the plainest ones count."""
    return bool(_REFUSAL.search(report))


def says_unreadable(report: str) -> bool:
    """Whether a file is to blame. The status tells nothing: llama.cpp's is 500, and OpenRouter's is 404."""
    return bool(_UNREADABLE.search(report))


def _meant(status: int, report: str) -> int:
    """A server that has already answered 200 can give another status only inside its error."""
    return int(found[1]) if status == 200 and (found := _STATUS.search(report)) else status


def means_overflow(status: int, report: str) -> bool:
    status = _meant(status, report)
    if status == 429:
        return bool(_BEYOND_ALLOWANCE.search(report))
    return status == 413 or (status not in (401, 402, 403) and says_overflow(report))


def means_filtered(status: int, report: str) -> bool:
    """OpenRouter's moderation answers 403, and MiniMax's answers 500."""
    if status in (200, 400, 403, 451, 500) and says_refusal(report):
        return True
    return status in (200, 400, 403, 451) and bool(_FILTER.search(report))


def means_invalid(status: int, report: str) -> bool:
    """Whether the server blames the request."""
    return _meant(status, report) in (400, 422) or (status == 200 and "invalid_request" in report)


def means_busy(status: int, report: str) -> bool:
    """Whether the same request may succeed after a wait."""
    is_lasting = means_overflow(status, report) or means_filtered(status, report) or says_unreadable(report)
    return (status >= 500 or _meant(status, report) == 429) and not is_lasting


def may_blame_request(status: int, report: str) -> bool:
    """Whether an error is anything but an outage, a limit on usage, a bad key or a wrong address."""
    status = _meant(status, report)
    if not report or status > 500 or status in (401, 402, 403, 404, 405, 407, 408, 429):
        return False
    return not (_OUTAGE.search(report) or _USAGE_LIMIT.search(report))


def means_loading(status: int, report: str) -> bool:
    return status == 503 and bool(_LOADING.search(report))


def share_that_fits(report: str) -> float | None:
    """The context's size divided by the request's, if an overflow error counts both."""
    found = re.findall(r"(?:Limit|Requested) ([1-9]\d{1,8})\b", report)
    found = found if len(found) == 2 else re.findall(r"(?<![\d,.])([1-9]\d{1,8}) tokens", report)
    counts = [int(count) for count in found[:2]]
    return min(counts) / max(counts) if len(counts) == 2 else None


# What some servers refuse, and others need.


@dataclass(frozen=True)
class Workaround:
    """A change to the request, for a server whose refusal matches `complaint`."""

    complaint: str
    amend: Callable[[Json], Json]

    def answers(self, report: str) -> bool:
        return bool(re.search(self.complaint, report, re.IGNORECASE | re.DOTALL))


def _without(fields: Json, *names: str) -> Json:
    return {name: value for name, value in fields.items() if name not in names}


def _in_replies(amend: Callable[[Json], Json]) -> Callable[[Json], Json]:
    return lambda request: {
        **request,
        "messages": [amend(item) if item["role"] == "assistant" else item for item in request["messages"]],
    }


def _signed(reply: Json) -> Json:
    """Gemini checks the first call of each reply, and has this signature for calls that it did not make."""
    if "tool_calls" not in reply:
        return reply
    first, *others = reply["tool_calls"]
    stand_in = {"google": {"thought_signature": "skip_thought_signature_validator"}}
    return {**reply, "tool_calls": [{"extra_content": stand_in, **first}, *others]}


def _without_tool_role(request: Json) -> Json:
    """Leave the calls out, and give their results as the user's words."""
    names: dict[str, str] = {}
    said: list[Json] = []
    for item in request["messages"]:
        names |= {call["id"]: call["function"]["name"] for call in item.get("tool_calls", ())}
        if item["role"] == "tool":
            item = {"role": "user", "content": f"[{names[item['tool_call_id']]} returned: {item['content']}]"}
        if said and said[-1]["role"] == item["role"] and item["content"]:
            item = item | {"content": joined(said.pop()["content"], item["content"])}
        if item["content"]:
            said.append(_without(item, "tool_calls"))
    return {**request, "messages": said}


def _unknown(field: str) -> str:
    unknown = "unsupported|unknown|unrecognized|extra_forbidden|not permitted"
    return f"{field}.{{0,80}}({unknown})|({unknown}).{{0,80}}{field}"


WORKAROUNDS = (
    # Older versions of Azure's API, and Mistral's models on Azure, do not know this field.
    Workaround("stream_options|include_usage", lambda request: _without(request, "stream_options")),
    # After a handoff, Gemini and DeepSeek are sent replies that another server wrote.
    Workaround("missing.{0,20}thought_signature", _in_replies(_signed)),
    Workaround(
        "reasoning_content.{0,60}(passed back|missing)|missing.{0,20}reasoning_content",
        _in_replies(lambda reply: {"reasoning_content": BLANK_REASONING, **reply}),
    ),
    # A gateway may take the field from one provider and pass it to Groq or Cerebras, which refuse it.
    Workaround(
        _unknown("reasoning_content"), _in_replies(lambda reply: _without(reply, "reasoning_content"))
    ),
    # Some chat templates know only the user and the assistant. The first wording is llama.cpp's.
    Workaround("unable to generate parser for this template|roles must alternate", _without_tool_role),
    # Mistral's older models cannot have spoken in a reply that calls a tool.
    Workaround(
        "either content or tool_calls, but not both",
        _in_replies(lambda reply: {**reply, "content": None} if "tool_calls" in reply else reply),
    ),
)
