"""All that is kept of a user, as JSON data. It leaves out credentials, and what only runtimes can read."""

import base64
import os
import stat
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import asdict
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import orjson

from ... import store
from ...adapters.events import Memo, Part, now_ms
from ...adapters.workspace import Entry, walk
from ...concurrency import offload
from ...settings import Settings
from ...store import Database
from ...store.sessions import Session
from .. import history
from ..attachments import uploads
from ..history import StoredMessage
from ..journal.stored_events import NAMES, plain
from ..policy import Policy
from ..projects import folders
from ..turns import lifecycle
from ..worker import Worker

Json = dict[str, Any]

#: The export is built in memory. Once the attachments, or the workspaces' files, add up to this, the others
#: are listed without their content.
FILE_BYTES = 64 * 2**20
#: A longer path, which Linux could not open, loses its beginning.
PATH_CHARACTERS = 4096


def export(worker: Worker, user: str, *, everything: bool = False) -> Json:
    """Hosts hand this to their users, so it has only what they may see, unless it has `everything`."""
    db, policy = worker.db, None if everything else worker.policy
    sessions = [each for each in store.sessions.all_of(db, user) if everything or not each.unlisted]
    return {
        "user": user,
        "sessions": [_session(db, session, policy) for session in sessions],
        "pending_messages": [
            {"agent": agent, **orjson.loads(message)} for agent, message in store.inbox.all_of(db, user)
        ],
        "usage": [
            {"at": _time(at), "agent": agent, **asdict(usage)}
            for at, agent, usage in store.ledger.entries(db, user)
        ],
        "keys": [
            {"id": key.id, "created_at": _time(key.created_at), "revoked": key.revoked_at is not None}
            for key in store.keys.of_user(db, user)
        ],
        "attachments": list(_attachments(db, user)),
        "files": offload(lambda: list(_files(worker.settings, user, everything=everything))),
    }


def _session(db: Database, session: Session, policy: Policy | None) -> Json:
    def seen(messages: Iterable[StoredMessage]) -> Iterable[StoredMessage]:
        return filter(None, (history.for_user(each, policy) for each in messages)) if policy else messages

    turns = store.turns.live(db, session.id)
    queued = [lifecycle.prompt_of(turn) for turn in turns if turn.status == "waiting"]
    so_far = [
        StoredMessage("assistant", history.shown(history.events_so_far(db, turn.id)[0]), agent=turn.agent)
        for turn in turns
        if turn.status != "waiting"
    ]
    return {
        "id": session.public_id,
        "alias": session.alias,
        "agent": session.agent,
        "title": session.title,
        "metadata": session.metadata,
        "created_at": _time(session.created_at),
        "updated_at": _time(session.updated_at),
        "messages": list(map(_message, seen(history.between(db, session.id, range(session.message_count))))),
        "answer_so_far": [
            _part(part) for answer in seen(so_far) for part in answer.parts if not isinstance(part, Memo)
        ],
        "queued_prompts": [{"text": prompt.text, "status": "waiting"} for prompt in seen(queued)],
    }


def _part(part: Part) -> Json:
    return {"type": NAMES.get(type(part), "text"), **asdict(part)}


def _message(message: StoredMessage) -> Json:
    return {
        "id": message.id,
        "role": message.role,
        "created_at": _time(message.created_at),
        "text": message.text,
        "parts": list(map(_part, message.parts)),
        "attachments": [attachment.id for attachment in message.attachments],
        "outcome": message.outcome,
        "error": message.error,
    }


def _attachments(db: Database, user: str) -> Iterator[Json]:
    room = FILE_BYTES
    for attachment in map(uploads.described, store.attachments.all_of(db, user, now_ms())):
        content = {}
        if attachment.size <= room:
            content = _content(b"".join(uploads.chunks(db, attachment)))
            room -= attachment.size
        yield asdict(attachment) | content


def _files(settings: Settings, user: str, *, everything: bool) -> Iterator[Json]:
    room = FILE_BYTES
    for entry, marks in _entries(settings, user):
        size, content = entry.status.st_size, {}
        # A runtime keeps its transcripts, with all that the model read, in a hidden folder of its home.
        is_runtimes = "home" in marks and bool(entry.folders) and entry.folders[0].startswith(".")
        if size <= room and (everything or not is_runtimes):
            with suppress(OSError), os.fdopen(entry.open(), "rb") as file:
                content = _content(file.read(size))
                room -= size
        path = "/".join([*entry.folders[-PATH_CHARACTERS:], entry.name])
        path = path if len(path) <= PATH_CHARACTERS else f"...{path[-PATH_CHARACTERS:]}"
        yield {"path": plain(path), "size": size, **marks, **content}


def _entries(settings: Settings, user: str) -> Iterator[tuple[Entry, Json]]:
    """The regular files of all folders that the user can write to, with the fields that say where each is."""
    sandbox = folders.workspace_of(settings, user, sandboxed=True)
    places: dict[Path, Json] = {folders.workspace_of(settings, user): {}, sandbox: {"sandbox": True}}
    # The hidden folders among the homes hold the operator's prompt and settings for a running process.
    for home in sorted(folders.homes_of(settings, user, sandboxed=True).glob("[!.]*")):
        places[home] = {"sandbox": True, "home": home.name}
    for folder, marks in places.items():
        for entry in walk(folder) if folder.is_dir() and not folder.is_symlink() else ():
            if stat.S_ISREG(entry.status.st_mode):
                yield entry, marks


def _content(data: bytes) -> Json:
    try:
        return {"text": data.decode()}
    except UnicodeDecodeError:
        return {"base64": base64.b64encode(data).decode()}


def _time(milliseconds: int) -> str:
    return datetime.fromtimestamp(milliseconds / 1000, UTC).isoformat(timespec="milliseconds")
