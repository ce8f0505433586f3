"""A turn's answer as a chat completion, whole or in chunks, and OpenAI's errors."""

import secrets
from typing import Any, Literal

from typing_extensions import TypedDict

from ...adapters import Reasoning, Text, Usage
from ...adapters.events import input_tokens
from ...engine.errors import UnknownAgent
from ...engine.journal.answers import Overflowed, Unanswered, WholeAnswer, unanswered
from ...engine.journal.stored_events import Ended, Event
from ...engine.records import StoredTurn
from ...web.problems import Malformed, Problem, Statuses, diagnose
from ...web.responses import DONE, DONE_DATA, frame
from ...web.vocabulary import code

STATUSES: Statuses = {Unanswered: 502, Overflowed: 400}
CODES = {401: "invalid_api_key", 429: "rate_limit_exceeded"}

FinishReason = Literal["stop", "length"]


class OpenAIErrorDetail(TypedDict):
    message: str
    type: Literal["invalid_request_error", "rate_limit_error", "server_error"]
    param: str | None
    code: str


class OpenAIError(TypedDict):
    error: OpenAIErrorDetail


def envelope(problem: Problem) -> OpenAIError:
    error: OpenAIErrorDetail = {
        "message": problem.message,
        "type": "server_error" if problem.status >= 500 else "invalid_request_error",
        "param": None,
        "code": CODES.get(problem.status) or code(problem).lower(),
    }
    if problem.status == 429:
        error["type"] = "rate_limit_error"
    elif isinstance(problem.cause, UnknownAgent):
        error["param"], error["code"] = "model", "model_not_found"
    elif isinstance(problem.cause, Overflowed):
        error["param"], error["code"] = "messages", "context_length_exceeded"
    elif isinstance(problem.cause, Malformed):
        error["param"] = ".".join(map(str, problem.cause.faults[0]["loc"][1:])) or None
    return {"error": error}


class PromptTokens(TypedDict):
    cached_tokens: int


class CompletionTokens(TypedDict):
    reasoning_tokens: int


class CompletionUsage(TypedDict):
    prompt_tokens: int
    completion_tokens: int
    total_tokens: int
    prompt_tokens_details: PromptTokens
    completion_tokens_details: CompletionTokens


class Heading(TypedDict):
    id: str
    created: int
    model: str


class AssistantMessage(TypedDict):
    role: Literal["assistant"]
    content: str
    refusal: None


class Choice(TypedDict):
    index: Literal[0]
    message: AssistantMessage
    logprobs: None
    finish_reason: FinishReason


class ChatCompletion(Heading):
    object: Literal["chat.completion"]
    choices: list[Choice]
    usage: CompletionUsage


class Delta(TypedDict, total=False):
    role: Literal["assistant"]
    content: str
    reasoning_content: str


class ChunkChoice(TypedDict):
    index: Literal[0]
    delta: Delta
    finish_reason: FinishReason | None


class ChatCompletionChunk(Heading):
    object: Literal["chat.completion.chunk"]
    choices: list[ChunkChoice]
    usage: CompletionUsage | None


EVENTS: dict[str, Any] = {"chunk": ChatCompletionChunk, "error": OpenAIError, "done": DONE_DATA}


class Completion:
    """Renders one turn. With `usage_apart`, a stream's usage has a last chunk of its own, with no choices."""

    def __init__(self, turn: StoredTurn, *, usage_apart: bool) -> None:
        self._usage_apart = usage_apart
        self._heading: Heading = {
            "id": f"chatcmpl-{secrets.token_hex(12)}",
            "created": turn.created_at // 1000,
            "model": turn.agent,
        }

    def whole(self, answer: WholeAnswer) -> ChatCompletion:
        choice: Choice = {
            "index": 0,
            "message": {"role": "assistant", "content": answer.text, "refusal": None},
            "logprobs": None,
            "finish_reason": _finish_reason(answer.ended),
        }
        usage = _usage(answer.ended.usage)
        return {**self._heading, "object": "chat.completion", "choices": [choice], "usage": usage}

    def opening(self) -> bytes:
        return frame(None, self._chunk({"role": "assistant", "content": ""}))

    def render(self, event: Event) -> bytes | None:
        match event:
            case Text(text):
                return frame(None, self._chunk({"content": text}))
            case Reasoning(text):
                return frame(None, self._chunk({"reasoning_content": text}))
            case Ended(outcome="completed"):
                last, usage = self._chunk({}, _finish_reason(event)), _usage(event.usage)
                if self._usage_apart:
                    return frame(None, last) + frame(None, {**last, "choices": [], "usage": usage}) + DONE
                return frame(None, {**last, "usage": usage}) + DONE
            case Ended():
                return frame(None, envelope(diagnose(unanswered(event), STATUSES))) + DONE
            case _:
                return None

    def _chunk(self, delta: Delta, finish_reason: FinishReason | None = None) -> ChatCompletionChunk:
        choice: ChunkChoice = {"index": 0, "delta": delta, "finish_reason": finish_reason}
        return {**self._heading, "object": "chat.completion.chunk", "choices": [choice], "usage": None}


def _finish_reason(ended: Ended) -> FinishReason:
    return "length" if ended.cut_short else "stop"


def _usage(usage: Usage) -> CompletionUsage:
    return {
        "prompt_tokens": input_tokens(usage),
        "completion_tokens": usage.output,
        "total_tokens": usage.tokens,
        "prompt_tokens_details": {"cached_tokens": usage.cache_read},
        "completion_tokens_details": {"reasoning_tokens": usage.reasoning},
    }
