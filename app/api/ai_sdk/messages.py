"""History as UI messages, which a page hands to `useChat`."""

from collections.abc import Callable
from typing import Any, Literal, NotRequired

from typing_extensions import TypedDict

from ...adapters import Attachment, ToolCall
from ...adapters.events import input_tokens
from ...engine.history import StoredMessage
from ...engine.journal.stored_events import Ended
from ...engine.records import Outcome
from ...web.front_ends.outline import Block, Outline, Passage, ending


class UIUsage(TypedDict):
    inputTokens: int
    outputTokens: int
    totalTokens: int


class UIMetadata(TypedDict):
    outcome: Outcome
    usage: UIUsage
    error: NotRequired[str]


class UITextPart(TypedDict):
    type: Literal["text", "reasoning"]
    text: str


class UIFilePart(TypedDict):
    type: Literal["file"]
    mediaType: str
    filename: str
    url: str


class UICall(TypedDict):
    toolCallId: str
    toolName: str
    input: dict[str, Any]
    title: str
    #: Without it, the page would be asked to run the tool.
    providerExecuted: Literal[True]


class UIToolOutput(UICall):
    type: Literal["dynamic-tool"]
    state: Literal["output-available"]
    output: str


class UIToolError(UICall):
    type: Literal["dynamic-tool"]
    state: Literal["output-error"]
    errorText: str


UIPart = UITextPart | UIFilePart | UIToolOutput | UIToolError


class UIMessage(TypedDict):
    id: str
    role: Literal["user", "assistant"]
    parts: list[UIPart]
    metadata: NotRequired[UIMetadata]


def show(message: StoredMessage, url_of: Callable[[Attachment], str]) -> UIMessage:
    if message.role == "assistant":
        answer: UIMessage = {
            "id": message.id,
            "role": "assistant",
            "parts": [*map(_part, Outline.of(message))],
        }
        return {**answer, "metadata": metadata(ending(message))} if message.outcome else answer
    parts: list[UIPart] = [
        {"type": "file", "mediaType": each.media_type, "filename": each.name, "url": url_of(each)}
        for each in message.attachments
    ]
    if message.text or not parts:
        parts.append({"type": "text", "text": message.text})
    return {"id": message.id, "role": "user", "parts": parts}


def _part(block: Block) -> UIPart:
    if isinstance(block, Passage):
        return {"type": block.kind, "text": block.text}
    call, output = described(block.id, block.call), block.output or ""
    if block.failed:
        return {"type": "dynamic-tool", **call, "state": "output-error", "errorText": output}
    return {"type": "dynamic-tool", **call, "state": "output-available", "output": output}


def described(part_id: str, call: ToolCall) -> UICall:
    return {
        "toolCallId": part_id,
        "toolName": call.name,
        "input": _exact(call.arguments),
        "title": call.title or call.name,
        "providerExecuted": True,
    }


def _exact(value: Any) -> Any:
    """The client is JavaScript, which would round a large integer, and ask its user about another one."""
    match value:
        case dict():
            return {name: _exact(item) for name, item in value.items()}
        case list():
            return list(map(_exact, value))
        case int() if abs(value) >= 2**53:
            return str(value)
    return value


def metadata(ended: Ended) -> UIMetadata:
    usage = ended.usage
    known: UIMetadata = {
        "outcome": ended.outcome,
        "usage": {
            "inputTokens": input_tokens(usage),
            "outputTokens": usage.output,
            "totalTokens": usage.tokens,
        },
    }
    return {**known, "error": ended.error} if ended.error else known
