"""What a sandbox is told of a provider's error.

An agent acts on the words of an error that blames its request, as when it compacts after an overflow. Other
errors tell of the operator's account: its name, its limits, its balance, or what is behind its gateway.
"""

import re
from http import HTTPStatus
from typing import NamedTuple

from ...reading.json_values import Json, first_text, parse, table
from ...upstream.providers import wording
from .provider import Provider

MAX_REPORT_BYTES = 64 * 2**10
#: Anthropic and some gateways answer 400 when the money has run out.
_OF_THE_ACCOUNT = re.compile(
    r"\b(credits?|balance|billing|budget|quota|spend(ing)?|(usage|rate) limits?|per (min|hour|day)|api.key"
    r"|suspended|(been|is) (disabled|deactivated))\b",
    re.IGNORECASE,
)
_NAMES = re.compile(
    r"\b(org-|proj_|wrkspc_|sk-)[\w*-]+|\b(org|user|team|acct)_(?=\w*\d)\w{8,}"
    r"|\b[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}\b"
    r"|\bhttps?://[^\s,)]+|\b[\w.+-]{1,64}@[\w-]+\.[\w.-]+|\b\d{1,3}(\.\d{1,3}){3}\b"
)
#: Some agents read the time to wait from the message.
_WAIT = re.compile(r"try again in [\d.]+ ?(ms|s)", re.IGNORECASE)
_CODE = re.compile(r"[a-z_.\[\]\d]{1,60}", re.IGNORECASE)


class Retold(NamedTuple):
    #: The error for the sandbox.
    message: Json
    #: The provider's words, if they are not in it.
    withheld: str


def is_error(message: Json) -> bool:
    return wording.is_error(message) or bool(_holder(message).get("error"))


def retell(provider: Provider, status: int, received: bytes) -> Retold:
    """The error is built anew, so that no field that we do not know passes. In a stream, `status` is 200."""
    received = provider.hidden_in(received)[:MAX_REPORT_BYTES]
    message = parse(received) or {}
    response = table(message, "response")
    error = table(_holder(message), "error") or message
    report = received.decode(errors="replace")
    words = wording.explain(first_text(error, "message") or report)
    codes = {
        name: code
        for name in ("type", "code", "param")
        if isinstance(code := error.get(name), int) or (isinstance(code, str) and _CODE.fullmatch(code))
    }
    # A failed response repeats the request, whose words must not pass for the provider's.
    report = f"{codes} {words}" if response else report[: wording.EXCERPT_CHARACTERS]

    if _blames_request(status, report) and not _OF_THE_ACCOUNT.search(words):
        told, withheld = _without_names(words, provider), ""
    else:
        told, withheld = _summary(status, report), words
    error = {**codes, "message": told}
    if response:
        failed = {"id": response.get("id"), "status": "failed", "error": error}
        return Retold({"type": "response.failed", "response": failed}, withheld)
    # A stream of OpenAI's Responses has the same fields at the top, and its clients require the number.
    flat = (
        {"code": None, "param": None, **error, "sequence_number": 0} if "sequence_number" in message else {}
    )
    return Retold({**flat, "type": "error", "error": error}, withheld)


def _holder(message: Json) -> Json:
    """The object that would have the `error`."""
    match message:
        case {"response": dict(holder)} | {"choices": [{"error": dict()} as holder, *_]}:
            return holder
    return message


def _without_names(words: str, provider: Provider) -> str:
    if "." in (host := provider.address.host or ""):  # a name without a dot could be any word
        words = words.replace(host, "[hidden]")
    return _NAMES.sub("[hidden]", words)


def _blames_request(status: int, report: str) -> bool:
    tests = wording.means_invalid, wording.means_overflow, wording.means_filtered
    return any(test(status, report) for test in tests) or wording.says_unreadable(report)


def _summary(status: int, report: str) -> str:
    """It keeps what a runtime needs to choose between sending less, waiting and giving up."""
    if wording.means_overflow(status, report):
        cause = "The request is too large for the model"
    elif status == HTTPStatus.TOO_MANY_REQUESTS:
        cause = "The model provider's rate limit was reached"
    elif wording.may_blame_request(status, report) and not _OF_THE_ACCOUNT.search(report):
        cause = "The model provider failed"
    else:
        cause = "The model provider is unavailable"
    wait = f" Please {found[0]}." if (found := _WAIT.search(report)) else ""
    return f"{cause}. The server's log has its reason.{wait}"
