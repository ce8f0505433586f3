"""Keeps users' files in the database, so that every node has them, and within each user's limits."""

import hashlib
import time
import uuid
from collections.abc import Iterator, Sequence
from itertools import count
from operator import attrgetter

from ... import store
from ...adapters import Attachment
from ...adapters.events import now_ms
from ...concurrency import breathe, offload
from ...settings import MiB, Settings
from ...store import Database, Sql, Transaction
from ...store.sessions import Session
from ...store.users.attachments import Upload
from ..errors import FileEmpty, FileNotFound, FileTooLarge, StorageFull, TooManyFiles
from ..users import fences
from ..users.keys import Caller
from . import media

#: A file is written and read in pieces of this size, so it never holds the database or a worker for long.
CHUNK_BYTES = MiB
#: How long a file counts against its user's limits if its worker dies while storing it.
UNFINISHED_MS = 600_000


class Attachments:
    def __init__(self, db: Database, settings: Settings) -> None:
        self._db = db
        self._settings = settings

    def add(self, caller: Caller, name: str, data: bytes) -> Attachment:
        """Store a file. The same name and bytes give the same attachment, since some clients resend all."""
        media_type, digest = offload(lambda: (media.media_type(data), hashlib.sha256(data).hexdigest()))
        name, now = media.plain_name(name, media_type), now_ms()
        self._check_file(name, len(data))
        while store.attachments.any_expired(self._db, caller.user, now):  # they count until they are gone
            with self._db.transaction(use_reserve=True) as sql:
                store.attachments.prune_one(sql, now, caller.user)
            breathe()
        expires_at = now + int(self._settings.unused_attachment_ttl_seconds * 1000)
        with self._db.transaction() as sql:
            if same := store.attachments.lock_same(sql, caller.scope, name, digest, now):
                store.attachments.update(sql, same, expires_at=expires_at)
                fences.check(sql, caller)
                return described(same)
            upload = Upload(
                id=str(uuid.uuid4()),
                owner=caller.user,
                agents=store.attachments.agents_of(caller.scope),
                name=name,
                media_type=media_type,
                size=len(data),
                digest="",
                expires_at=now + UNFINISHED_MS,
            )
            self._check_room(sql, upload)
            store.attachments.insert(sql, upload)
            fences.check(sql, caller)
        for number, start in enumerate(range(0, len(data), CHUNK_BYTES)):
            with self._db.transaction() as sql:
                store.attachments.add_chunk(sql, upload.id, number, data[start : start + CHUNK_BYTES])
                if start + CHUNK_BYTES >= len(data):
                    store.attachments.update(sql, upload, digest=digest, expires_at=expires_at)
            breathe()
        return described(upload)

    def get(self, caller: Caller, attachment_id: str) -> Attachment:
        breathe()  # one request may name thousands
        if upload := store.attachments.get(self._db, caller.scope, attachment_id, now_ms()):
            return described(upload)
        raise FileNotFound

    def chunks(self, attachment: Attachment) -> Iterator[bytes]:
        return chunks(self._db, attachment)

    def read(self, attachment: Attachment) -> bytes:
        return b"".join(self.chunks(attachment))

    def discard(self, attachment: Attachment) -> None:
        """Delete a file now if no message uses it. Otherwise it goes with the last one that does."""
        with self._db.transaction(use_reserve=True) as sql:
            store.attachments.expire(sql, [attachment.id])

    def _check_file(self, name: str, size: int) -> None:
        check_count(1, self._settings)
        if not size:
            raise FileEmpty(f"{name} is empty", name)
        if size > self._settings.max_attachment_bytes:
            raise too_large(self._settings, name)

    def _check_room(self, sql: Transaction, upload: Upload) -> None:
        sql.lock(f"attachments of {upload.owner}")
        files, size = store.attachments.totals(sql, upload.owner)
        if 0 < (limit := self._settings.max_attachments_per_user) <= files:
            excess = f"{limit:,} files (max_attachments_per_user)"
        elif 0 < (limit := self._settings.max_attachment_bytes_per_user) < size + upload.size:
            excess = f"{amount(limit)} of files (max_attachment_bytes_per_user)"
        else:
            return
        message = (
            f"There is no room for {upload.name}: you may keep {excess}. Delete a conversation that has some"
        )
        raise StorageFull(message, upload.name)


def described(upload: Upload) -> Attachment:
    return Attachment(upload.id, upload.name, upload.media_type, upload.size)


def amount(size: int) -> str:
    return f"{size:,} bytes" if size % MiB else f"{size // MiB:,} MiB"


def too_large(settings: Settings, name: str | None = None) -> FileTooLarge:
    limit = amount(settings.max_attachment_bytes)
    return FileTooLarge(f"{name or 'The file'} is larger than {limit} (max_attachment_bytes)", name)


def check_count(files: int, settings: Settings) -> None:
    if files > (limit := settings.max_attachments):
        rule = f"A message can have at most {limit} files" if limit else "This server takes no files"
        raise TooManyFiles(f"{rule} (max_attachments)")


def keep(sql: Sql, session: Session, message_id: str, attachments: Sequence[Attachment]) -> None:
    """Keep files for as long as their message, which is stored in the same transaction."""
    for attachment in sorted(attachments, key=attrgetter("id")):
        if not store.attachments.use(sql, session.owner, attachment.id, session.id, message_id):
            raise FileNotFound(attachment.name)


def chunks(sql: Sql, attachment: Attachment) -> Iterator[bytes]:
    """A file's bytes, as they were sent."""
    left, numbers = attachment.size, count()
    while left > 0:
        if (chunk := store.attachments.chunk(sql, attachment.id, next(numbers))) is None:
            raise FileNotFound(attachment.name)
        left -= len(chunk)
        yield chunk
        breathe()


def prune(db: Database) -> None:
    """Delete the files that have expired, each piece in a commit of its own."""
    while True:
        with db.transaction(use_reserve=True) as sql:
            if not store.attachments.prune_one(sql, now_ms()):
                return
        time.sleep(0.005)
