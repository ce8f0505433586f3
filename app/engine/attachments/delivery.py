"""Gets each attachment to an agent, in the first way that works.

    native   The adapter `takes` it, and gives it to the model as it is.
    quoted   It is text, and is added to the prompt.
    saved    It is written to the workspace, and the prompt says where.

A prompt with a file that has no way is refused. In an earlier message, such a file is named as missing.
"""

import logging
import math
import os
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Literal

import orjson

from ...adapters import Adapter, AgentError, Attachment, Message, Text
from ...adapters.workspace import Workspace
from ...concurrency import breathe, offload
from ...settings import MiB, Settings
from ...store.sessions import Session
from ..agents import Agent
from ..errors import FileNotTaken
from ..projects import folders
from ..users.keys import digest
from .uploads import check_count

log = logging.getLogger("turnwire")

Way = Literal["native", "quoted", "saved"]

FOLDER = ".attachments"
#: An agent that can read files is spared more text than this in one message, and looks up what it needs.
QUOTED_BYTES = 64 * 1024
#: All the text files of a history together. No model's context holds more.
HISTORY_QUOTED_BYTES = 4 * MiB


def check(message: Message, agent: Agent, settings: Settings) -> None:
    """Refuse a message with files that would not reach the agent."""
    check_count(len(message.attachments), settings)
    for attachment, way in _ways(message, agent.adapter, settings):
        if way is None:
            raise FileNotTaken(_refusal(attachment, settings), attachment.name)


def _ways(
    message: Message,
    adapter: Adapter,
    settings: Settings,
    newer: Sequence[Attachment] = (),
    room: float = math.inf,
) -> Iterator[tuple[Attachment, Way | None]]:
    """`newer` has the native files of later messages, which share the request with this one's.

    `room` is how many bytes they have left for quoting.
    """
    native = list(newer)
    room = min(room, settings.max_prompt_characters - len(message.text))
    if adapter.reads_workspace:
        room = min(room, QUOTED_BYTES)
    for attachment in message.attachments:
        if adapter.takes(attachment) and adapter.takes_together([*native, attachment]):
            native.append(attachment)
            yield attachment, "native"
        elif attachment.kind == "text" and attachment.size <= room:
            room -= attachment.size
            yield attachment, "quoted"
        else:
            yield attachment, "saved" if adapter.reads_workspace else None


def _refusal(attachment: Attachment, settings: Settings) -> str:
    limit = settings.max_prompt_characters
    reason = {
        "image": "it takes no images, or not so many or so large",
        "pdf": "it takes no PDFs, or not so many or so large",
        "text": f"the message would be longer than {limit} characters (max_prompt_characters)",
        "other": "the file is not text, a PDF, or a PNG, JPEG, GIF or WebP image",
    }[attachment.kind]
    return f"This agent cannot take {attachment.name}: {reason}, and it has no tools to open files with"


class Delivery:
    """Prepares the messages of one turn for its adapter."""

    def __init__(
        self, settings: Settings, adapter: Adapter, session: Session, read: Callable[[Attachment], bytes]
    ) -> None:
        self._settings = settings
        self._adapter = adapter
        self._session = session
        self._read = read

    def earlier(self, messages: Sequence[Message], prompt: Message) -> list[Message]:
        """The messages before `prompt`. If one request cannot hold all files, the newest go first."""
        newer = [each for each, way in _ways(prompt, self._adapter, self._settings) if way == "native"]
        prepared, room = [], HISTORY_QUOTED_BYTES
        for message in reversed(messages):
            prepared.append(self.prepared(message, newer=newer, room=room))
            if message.attachments:
                newer += prepared[-1].attachments
                room -= len(prepared[-1].text) - len(message.text)
                breathe()
        return prepared[::-1]

    def prepared(
        self,
        message: Message,
        *,
        is_new: bool = False,
        newer: Sequence[Attachment] = (),
        room: float = math.inf,
    ) -> Message:
        """The message with only its native attachments, and with text that quotes or names the others."""
        if not message.attachments:
            return message
        native, passages = [], [message.text]
        for attachment, way in _ways(message, self._adapter, self._settings, newer, room):
            opening = f"The user attached the file {orjson.dumps(attachment.name).decode()}"
            if way == "native":
                native.append(attachment)
            elif way == "quoted":
                passages.append(f"{opening}:\n{_fenced(self._read(attachment).decode())}")
            elif way == "saved":
                passages.append(f"{opening}. It is saved at {self.save(attachment, afresh=is_new)}")
            elif is_new:  # the agent's settings have changed since the prompt was accepted
                raise AgentError(_refusal(attachment, self._settings))
            else:
                passages.append(f"{opening}, which cannot be shown to you.")
        text = "\n\n".join(filter(str.strip, passages))
        return replace(message, parts=[Text(text)] if text else [], attachments=native)

    def save(self, attachment: Attachment, *, afresh: bool = False) -> Path:
        """An existing copy stays, since the agent may have changed it, unless the file is sent again."""
        workspace, folder = Workspace(Path(self._session.directory)), folder_of(self._session)
        path = f"{folder}/{attachment.id[:8]}/{attachment.name}"
        if afresh or not workspace.size(path):
            data = self._read(attachment)
            try:
                workspace.replace(f"{folder}/.gitignore", [b"*\n"])
                offload(lambda: workspace.replace(path, [data]))
            except OSError as error:
                raise AgentError(
                    f"Cannot save {attachment.name} in the workspace: {error.strerror}"
                ) from error
        return workspace.root / path


def _fenced(text: str) -> str:
    """A code block that the text cannot close."""
    fence = "`" * (1 + max(map(len, re.findall("``+", text)), default=2))
    return "\n".join([fence, text.removesuffix("\n"), fence])


def folder_of(session: Session) -> str:
    """A session runs one turn at a time, so its folder has one writer."""
    return f"{FOLDER}/{digest(session.id)[:16]}"


def remove_copies(settings: Settings, session: Session, only: Sequence[str] = ()) -> None:
    """Delete a session's copies, or `only` those with these ids, in each workspace that it may have had."""
    folder = folder_of(session)
    own = [folders.workspace_of(settings, session.owner, sandboxed=each) for each in (False, True)]
    for root in {
        Path(session.directory),
        settings.xo_projects_root / (session.project or folders.DEFAULT),
        *own,
    }:
        try:
            for each in [f"{folder}/{attachment_id[:8]}" for attachment_id in only] or [folder]:
                if os.path.lexists(root / each):
                    offload(partial(Workspace(root).remove, each))
        except OSError as error:
            log.warning("the attachments of session %s remain in %s: %s", session.id, root, error)
