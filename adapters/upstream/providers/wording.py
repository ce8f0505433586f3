"""What a server's error means, as far as its status and its words tell."""

import json
import re

from ...reading.json_values import Json, mend

EXCERPT_CHARACTERS = 1_000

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
