"""History as AG-UI's messages. One answer is several: each passage, each call and each result is one."""

from collections.abc import Callable, Iterable, Iterator
from typing import Literal, NotRequired

import orjson
from typing_extensions import TypedDict

from ...adapters import Attachment
from ...engine.history import StoredMessage
from ...web.front_ends.outline import Block, Outline, Passage, Use


class ThreadText(TypedDict):
    type: Literal["text"]
    text: str


class ThreadFileSource(TypedDict):
    type: Literal["url"]
    value: str
    mimeType: str


class ThreadFile(TypedDict):
    type: Literal["image", "document"]
    source: ThreadFileSource
    metadata: dict[Literal["filename"], str]


class ThreadCall(TypedDict):
    id: str
    type: Literal["function"]
    function: dict[Literal["name", "arguments"], str]


class ThreadMessage(TypedDict):
    id: str
    role: Literal["user", "assistant", "reasoning", "tool"]
    content: NotRequired[str | list[ThreadText | ThreadFile]]
    toolCalls: NotRequired[list[ThreadCall]]
    toolCallId: NotRequired[str]
    error: NotRequired[str]


def parent_id(use: Use) -> str:
    return f"{use.id}-message"


def result_id(use: Use) -> str:
    return f"{use.id}-result"


def arguments(use: Use) -> str:
    return orjson.dumps(use.call.arguments).decode()


def show(message: StoredMessage, url_of: Callable[[Attachment], str]) -> Iterator[ThreadMessage]:
    if message.role == "assistant":
        yield from show_blocks(Outline.of(message))
        return
    parts: list[ThreadText | ThreadFile] = [{"type": "text", "text": message.text}] if message.text else []
    parts += [_file(each, url_of(each)) for each in message.attachments]
    yield {"id": message.id, "role": "user", "content": parts if message.attachments else message.text}


def show_blocks(blocks: Iterable[Block]) -> Iterator[ThreadMessage]:
    for block in blocks:
        if isinstance(block, Passage):
            is_text = block.kind == "text"
            yield {"id": block.id, "role": "assistant" if is_text else "reasoning", "content": block.text}
        else:
            yield from _use(block)


def _use(use: Use) -> Iterator[ThreadMessage]:
    call: ThreadCall = {
        "id": use.id,
        "type": "function",
        "function": {"name": use.call.name, "arguments": arguments(use)},
    }
    yield {"id": parent_id(use), "role": "assistant", "toolCalls": [call]}
    if use.output is not None:
        result: ThreadMessage = {
            "id": result_id(use),
            "role": "tool",
            "toolCallId": use.id,
            "content": use.output,
        }
        yield {**result, "error": use.output} if use.failed else result


def _file(attachment: Attachment, url: str) -> ThreadFile:
    return {
        "type": "image" if attachment.kind == "image" else "document",
        "source": {"type": "url", "value": url, "mimeType": attachment.media_type},
        "metadata": {"filename": attachment.name},
    }
