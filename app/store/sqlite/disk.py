"""The disk under a SQLite database: waiting for it to hold the log, and keeping room on it for deletions."""

import os
import shutil
import sys
import threading
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from ...concurrency import offload, spawn
from ..database import StoreFull

MiB = 2**20
#: The most that is kept for deleting. A deletion writes each page that it frees to the log.
SPARE_BYTES = 64 * MiB
#: With less room than this, the disk counts as full.
LEAST_BYTES = MiB // 4
#: The reserve changes in steps, so that most commits leave it alone.
STEP_BYTES = LEAST_BYTES // 2


def full_or_failing(cause: object) -> StoreFull:
    return StoreFull(f"the database's disk is full or failing ({cause})")


class GroupSync:
    """Syncs a file on another thread. All who ask during one fsync share the next."""

    def __init__(self, path: str) -> None:
        self._path = path
        self._next: Future[None] | None = None
        self._joining = threading.Lock()
        self._syncing = threading.Lock()

    def wait(self) -> None:
        with self._joining:
            if (group := self._next) is None:
                group = Future()
                spawn(lambda: self._sync(group))  # a task of its own, since any caller may be killed
                self._next = group
        group.result()

    def _sync(self, group: Future[None]) -> None:
        with self._syncing:
            with self._joining:
                self._next = None
            try:
                offload(self._fsync, urgent=True)
            except Exception as error:
                group.set_exception(full_or_failing(error.strerror) if isinstance(error, OSError) else error)
            else:
                group.set_result(None)

    def _fsync(self) -> None:
        """An fsync covers what any process has written to the file."""
        with suppress(FileNotFoundError), Path(self._path).open("rb", buffering=0) as file:
            os.fsync(file)


@dataclass(slots=True)
class Space:
    """The bytes that a database has and needs at one moment."""

    #: The filesystem's size, and what is free on it.
    total: int
    free: int
    log: int
    reserve: int
    #: How much a checkpoint would make the database's file grow.
    growth: int
    #: The pages that deleted rows have left.
    unused: int
    #: What is kept for the log of a deletion.
    spare: int
    #: Whether something was deleted since the disk became tight.
    has_made_room: bool

    @property
    def due_reserve(self) -> int:
        """The log is emptied before a deletion, so it counts for a part of the spare."""
        return self.growth + self.spare - min(self.log, self.spare // 2)

    @property
    def surplus(self) -> int:
        """What would be free beside the due reserve."""
        return self.free + self.reserve - self.due_reserve

    @property
    def is_tight(self) -> bool:
        return self.surplus < self.spare

    @property
    def lends_spare(self) -> bool:
        """A deletion does not shrink the file. Writes that fill its pages again need room for the log."""
        return self.has_made_room and self.is_tight

    @property
    def is_full(self) -> bool:
        return self.surplus + self.lends_spare * min(self.unused, self.spare // 2) < LEAST_BYTES

    @property
    def log_is_in_the_way(self) -> bool:
        return self.log > (LEAST_BYTES if self.lends_spare else self.total // 8)


class Reserve:
    """An empty file beside the database, which holds the room that a checkpoint and a deletion need.

    Workers share it, so it is resized only under the database's write lock.
    """

    def __init__(self, database: str) -> None:
        self._database = database
        self._path = f"{database}-reserve"

    def measure(self, size: int = 0, unused: int = 0, has_made_room: bool = False) -> Space:
        """`size` includes what is still in the log."""
        try:
            total, _, free = shutil.disk_usage(self._database)
        except OSError as error:
            raise full_or_failing(error.strerror) from error
        if not total:  # some filesystems report no size
            total = free = sys.maxsize
        return Space(
            total=total,
            free=free,
            log=_size_of(f"{self._database}-wal"),
            reserve=_size_of(self._path),
            growth=max(0, size - _size_of(self._database)),
            unused=unused,
            spare=min(MiB + size, SPARE_BYTES, total // 4),
            has_made_room=has_made_room,
        )

    def fit(self, space: Space, size: int) -> None:
        """Make the reserve `size` or a little more, as far as there is room."""
        reach = space.reserve + space.free
        if not min(size, reach) <= space.reserve <= size + STEP_BYTES:
            offload(lambda: self._resize(min(size + STEP_BYTES // 2, reach)), urgent=True)

    def make_room_to_open(self) -> None:
        """SQLite cannot even read without room for the log's index, which goes with its last connection."""
        space = self.measure()
        if space.free < STEP_BYTES and not Path(f"{self._database}-shm").exists():
            self._resize(max(0, space.reserve - STEP_BYTES))

    def _resize(self, size: int) -> None:
        """If the room has gone meanwhile, the reserve stays short, and the next `Space` says so."""
        with suppress(OSError), os.fdopen(os.open(self._path, os.O_WRONLY | os.O_CREAT, 0o600), "wb") as file:
            if size <= (had := file.seek(0, os.SEEK_END)):
                file.truncate(size)
            elif hasattr(os, "posix_fallocate"):
                os.posix_fallocate(file.fileno(), had, size - had)
            else:
                file.write(bytes(size - had))


def _size_of(path: str) -> int:
    try:
        return os.path.getsize(path)  # noqa: PTH202 (this is on the path of every turn, and `Path` is slower)
    except FileNotFoundError:
        return 0
