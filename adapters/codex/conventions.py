"""Codex's rows in a project's index, and the transcripts that they lead to."""

import os
from collections.abc import Iterator
from pathlib import Path

from ..conventions import Conventions, Found
from ..events import Part, Reasoning, Text, ToolCall, ToolResult
from ..history import Message
from ..reading.json_values import Json, content_text
from ..reading.transcripts import first_transcript, parse_object, plain_name, text_of


class CodexConventions(Conventions):
    index_prefix = "codex"

    def read_session(self, key: str, row: Json, home: Path) -> Found | None:
        if key.partition(":")[0] != self.index_prefix:
            return None
        if not (thread := plain_name(row.get("nativeSessionId"))):
            return Found("codex")
        folder = Path(os.environ.get("CODEX_HOME") or home / ".codex")
        messages = first_transcript(folder.glob(f"sessions/*/*/*/rollout-*-{thread}.jsonl"), read_line)
        return Found("codex", state={"session": thread}, messages=messages)


def read_line(line: Json, at: int) -> Iterator[Message]:
    match line:
        # Codex stores its own notes to the model as user messages, so only its events show what the user
        # typed.
        case {"type": "event_msg", "payload": {"type": "user_message", "message": typed}} | {
            "type": "event_msg",
            "payload": {"type": "item_completed", "item": {"type": "UserMessage", "content": typed}},
        } if text := text_of(typed):
            yield Message("user", [Text(text)])
        case {"type": "response_item", "payload": item} if part := _part(item, at):
            yield Message("assistant", [part])


def _part(item: object, at: int) -> Part | None:
    match item:
        case {"role": "assistant", "content": content} if text := content_text(content):
            return Text(text)
        case {"type": "reasoning", "summary": summary} if text := content_text(summary):
            return Reasoning(text)
        case {"call_id": str(call_id), "name": str(name), "arguments": str(arguments)}:
            return ToolCall(call_id, name, parse_object(arguments.encode()), at=at)
        case {"call_id": str(call_id), "name": str(name), "input": str(text)}:
            return ToolCall(call_id, name, {"input": text}, at=at)
        case {"call_id": str(call_id), "output": output}:
            return ToolResult(call_id, "", content_text(output), at=at)
    return None
