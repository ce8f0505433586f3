"""Claude Code's rows in a project's index, and the transcripts that they lead to."""

import os
import re
from collections.abc import Iterator
from pathlib import Path

from ..conventions import Conventions, Found
from ..events import Text, ToolResult
from ..history import Message
from ..reading.json_values import Json
from ..reading.transcripts import content_parts, first_transcript, plain_name, text_of

# These flags mark the lines that neither the user nor the main agent said.
_NOT_SAID = ("isSidechain", "isMeta", "isCompactSummary", "isApiErrorMessage")
# Claude Code also stores its own notes, and slash commands in markup, as user messages with no flag.
_NOTE = re.compile(r"\[Request interrupted by user[a-z ]*\]\Z|<local-command-std(out|err)>")
_COMMAND = re.compile(
    r"(?:<command-message>[^<]*</command-message>\s*)?<command-name>([^<]*)</command-name>"
    r"(?:\s*<command-message>[^<]*</command-message>)?(?:\s*<command-args>(.*)</command-args>)?",
    re.DOTALL,
)


class ClaudeCodeConventions(Conventions):
    index_prefix = "claude"

    def read_session(self, key: str, row: Json, home: Path) -> Found | None:
        if key.partition(":")[0] != self.index_prefix:
            return None
        if not (session := plain_name(row.get("nativeSessionId"))):
            return Found("claude_code")
        folder = Path(os.environ.get("CLAUDE_CONFIG_DIR") or home / ".claude")
        messages = first_transcript(folder.glob(f"projects/*/{session}.jsonl"), read_line)
        return Found("claude_code", state={"session": session}, messages=messages)


def read_line(line: Json, at: int) -> Iterator[Message]:
    if line.get("type") not in ("user", "assistant") or any(map(line.get, _NOT_SAID)):
        return
    match line.get("message"):
        case {"role": "assistant", "content": content}:
            yield Message("assistant", list(content_parts(content, at)))
        case {"role": "user", "content": content}:
            # Claude Code stores tool results in user messages.
            if results := [part for part in content_parts(content, at) if isinstance(part, ToolResult)]:
                yield Message("assistant", [*results])
            if text := _as_typed(text_of(content)):
                yield Message("user", [Text(text)])


def _as_typed(text: str) -> str:
    if command := _COMMAND.fullmatch(text):
        return " ".join(filter(None, command.groups()))
    return "" if _NOTE.match(text) else text
