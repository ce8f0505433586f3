"""The server's only way to the files under a workspace.

An agent can write there, so any name may be a symbolic link, a named pipe or a huge file, and may become one
at any moment. A path is first resolved, and refused if it leads out of the workspace. The result is then
opened one name at a time without following links, so a link that is swapped in meanwhile causes an error.
"""

import errno
import fcntl
import logging
import os
import secrets
import stat
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path, PurePath
from typing import NamedTuple

log = logging.getLogger("turnwire")

LOCK_POLL_SECONDS = 0.005

_FOLDER = os.O_RDONLY | os.O_DIRECTORY
_EVERY_RIGHT = os.R_OK | os.W_OK | os.X_OK


class Workspace:
    """A folder, which may itself be a link. Paths are relative to it, and every refusal is an `OSError`."""

    def __init__(self, root: Path) -> None:
        self.root = root

    def read(self, path: str, limit: int, *, cut: bool = False) -> bytes:
        """A file's content. One of more than `limit` bytes is refused, or else `cut` to that size."""
        *folders, name = self._resolve(path) or (".",)
        with _descend(self.root, folders) as parent, open(_open_file(parent, name), "rb") as file:
            size = os.fstat(file.fileno()).st_size
            if size > limit and not cut:
                raise OSError(errno.EFBIG, f"it is larger than {limit:,} bytes")
            return file.read(min(size, limit))

    def read_optional(self, path: str, limit: int, *, cut: bool = False) -> bytes | None:
        """Like `read`, but None if the file is missing or refused. A refusal is logged."""
        try:
            return self.read(path, limit, cut=cut)
        except OSError as error:
            self._pass_over(path, error)
            return None

    def size(self, path: str) -> int:
        """A file's size in bytes, or 0 if it cannot be reached."""
        try:
            *folders, name = self._resolve(path) or (".",)
            with _descend(self.root, folders) as parent:
                return os.lstat(name, dir_fd=parent).st_size
        except OSError:
            return 0

    def entries(self, folder: str, *, nested: bool = False) -> Iterator[str]:
        """The paths of what a folder holds, in no set order. The caller stops when it has had enough.

        With `nested`, its subfolders are listed too. Links to folders are not, because they can form a loop.
        """
        pending = [folder]
        while pending:
            folder = pending.pop()
            try:
                with _descend(self.root, self._resolve(folder)) as opened, os.scandir(opened) as entries:
                    for entry in entries:
                        yield (path := f"{folder}/{entry.name}")
                        if nested and entry.is_dir(follow_symlinks=False):
                            pending.append(path)
            except OSError as error:
                self._pass_over(folder, error)

    def replace(self, path: str, chunks: Iterable[bytes]) -> None:
        """Write a file so that readers see all of it or none. Writers must hold a `lock`."""
        with self._parent_of(path) as (parent, name):
            draft = f"{name}.tmp"
            # A draft that is already there may be a hard link to another file.
            with suppress(FileNotFoundError):
                os.unlink(draft, dir_fd=parent)
            with open(_open_file(parent, draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL), "wb") as file:
                file.writelines(chunks)
            _leave_to_owner(parent, draft)
            os.replace(draft, name, src_dir_fd=parent, dst_dir_fd=parent)

    def remove(self, folder: str) -> None:
        """Delete a folder with all that it holds, if it is there. No link is followed.

        It may be huge, so `offload` this.
        """
        *above, name = folder.split("/")
        with suppress(FileNotFoundError, NotADirectoryError), _descend(self.root, above) as parent:
            if not stat.S_ISDIR(os.lstat(name, dir_fd=parent).st_mode):
                os.unlink(name, dir_fd=parent)
                return
            # Tools leave read-only folders, such as Go's module cache.
            opened = _enter(parent, name, _EVERY_RIGHT)
            for entry in () if opened is None else _walk(opened, _EVERY_RIGHT):
                remove = os.rmdir if stat.S_ISDIR(entry.status.st_mode) else os.unlink
                with suppress(FileNotFoundError):
                    remove(entry.name, dir_fd=entry.parent)
            os.rmdir(name, dir_fd=parent)

    def give(self, path: str, other: "Workspace", to: str) -> str | None:
        """Move a file or a folder to another workspace. No link is followed, and nothing is overwritten.

        Returns its path there, which is another than `to` if that was taken. None if there was nothing.
        """
        (*above, name), (*folders, new_name) = path.split("/"), to.split("/")
        with ExitStack() as stack:
            try:
                source = stack.enter_context(_descend(self.root, above))
                os.lstat(name, dir_fd=source)
            except (FileNotFoundError, NotADirectoryError):
                return None
            other.root.mkdir(parents=True, exist_ok=True)
            try:
                target = stack.enter_context(_descend(other.root, folders, create=True))
            except NotADirectoryError:  # a file or a link is in the way
                target, folders = stack.enter_context(_descend(other.root, ())), []
            with suppress(FileNotFoundError):
                os.lstat(new_name, dir_fd=target)
                taken = PurePath(new_name)
                new_name = f"{taken.stem[:50]}.moved-{secrets.token_hex(4)}{taken.suffix[:10]}"
            os.rename(name, new_name, src_dir_fd=source, dst_dir_fd=target)
        return "/".join([*folders, new_name])

    @contextmanager
    def lock(self, path: str, seconds: float) -> Iterator[None]:
        """Hold an exclusive `flock` on a file, or raise `TimeoutError` after waiting `seconds` for it."""
        deadline = time.monotonic() + seconds
        with self._parent_of(path) as (parent, name):
            while True:
                with open(_open_file(parent, name, os.O_RDWR | os.O_CREAT), "rb", buffering=0) as file:
                    if _take_lock(file.fileno()):
                        try:
                            yield
                        finally:
                            # Closing is not enough while a child that was just forked shares the descriptor.
                            fcntl.flock(file, fcntl.LOCK_UN)
                        return
                if time.monotonic() >= deadline:
                    raise TimeoutError(f"{path} is locked")
                time.sleep(LOCK_POLL_SECONDS)

    def lineage(self, markers: Sequence[str] = (".git",)) -> list["Workspace"]:
        """The folders from the nearest one that holds a marker down to this one, or else only this one."""
        if not any(map(self._is_marked_by, markers)):
            for depth, parent in enumerate(self.root.parents):
                if any(os.path.lexists(parent / marker) for marker in markers):
                    return [*map(Workspace, self.root.parents[depth::-1]), self]
        return [self]

    def _is_marked_by(self, marker: str) -> bool:
        # While a sandboxed command runs, the workspace has an empty `.git` as a mount point.
        try:
            return not stat.S_ISDIR((self.root / marker).lstat().st_mode) or any(self.entries(marker))
        except OSError:
            return False

    def _resolve(self, path: str) -> tuple[str, ...]:
        """The names that lead from the workspace to where `path` really is."""
        try:
            return PurePath(os.path.realpath(self.root / path)).relative_to(os.path.realpath(self.root)).parts
        except ValueError:
            raise PermissionError(errno.EACCES, "it leads out of the workspace") from None
        except RecursionError:
            raise OSError(errno.ELOOP, os.strerror(errno.ELOOP)) from None

    @contextmanager
    def _parent_of(self, path: str) -> Iterator[tuple[int, str]]:
        """The open folder of a file that is to be written, made if it is missing, and the file's name."""
        folder, _, name = path.rpartition("/")
        self.root.mkdir(parents=True, exist_ok=True)
        with _descend(self.root, self._resolve(folder), create=True) as parent:
            yield parent, name

    def _pass_over(self, path: str, error: OSError) -> None:
        if not isinstance(error, FileNotFoundError | NotADirectoryError):
            log.warning("%r was not read: %s", str(self.root / path), error.strerror)


def open_beneath(workspace: str, path: str) -> int:
    """Open a regular file for reading. No link is followed, not even one that stays in the workspace."""
    *folders, name = path.split("/")
    with _descend(Path(workspace), folders) as parent:
        return _open_file(parent, name)


class Entry(NamedTuple):
    """What `walk` has come to. It is valid until the walk's next step."""

    #: The open folder that it is in, and the names that lead there.
    parent: int
    folders: Sequence[str]
    name: str
    status: os.stat_result

    def open(self) -> int:
        return _open_file(self.parent, self.name)


def walk(root: Path) -> Iterator[Entry]:
    """All that is below a folder: files first, and each folder after its content. No link is followed.

    Folders that deny their owner access are unlocked. An agent can nest them deeper than a path may be
    long, or than Python may recurse, so the walk holds one open at a time and comes back through `..`.
    """
    unlock(root)
    yield from _walk(os.open(root, _FOLDER), os.R_OK | os.X_OK)


def _walk(opened: int, access: int) -> Iterator[Entry]:
    """It closes the folder that it is given."""
    folders: list[str] = []
    try:
        levels = [(os.fstat(opened), _listing(opened))]
        while (pending := levels[-1][1]) or folders:
            if not pending:
                inner, opened = opened, os.open("..", _FOLDER, dir_fd=opened)
                os.close(inner)
                name, (status, _) = folders.pop(), levels.pop()
                if not os.path.samestat(os.fstat(opened), levels[-1][0]):
                    raise FileNotFoundError(errno.ENOENT, "it was moved meanwhile", name)
                yield Entry(opened, folders, name, status)
                continue
            name, status = pending.pop()
            if stat.S_ISDIR(status.st_mode) and (entered := _enter(opened, name, access)) is not None:
                os.close(opened)
                opened = entered
                folders.append(name)
                levels.append((os.fstat(opened), _listing(opened)))
            else:
                yield Entry(opened, folders, name, status)
    finally:
        os.close(opened)


def unlock(folder: Path) -> None:
    """Give a folder's owner all rights again. It must be one that an agent can `chmod`, but not replace."""
    if (mode := stat.S_IMODE(folder.stat().st_mode)) & stat.S_IRWXU != stat.S_IRWXU:
        folder.chmod(mode | stat.S_IRWXU)


def _enter(parent: int, name: str, access: int) -> int | None:
    # Python raises the last two if the name has become a link.
    with suppress(FileNotFoundError, NotADirectoryError, PermissionError, NotImplementedError, ValueError):
        if not os.access(name, os.R_OK | os.X_OK, dir_fd=parent):  # this call needs glibc 2.32
            os.chmod(name, 0o700, dir_fd=parent, follow_symlinks=False)
        opened = os.open(name, _FOLDER | os.O_NOFOLLOW, dir_fd=parent)
        if not os.access(name, access, dir_fd=parent):
            with suppress(OSError):
                os.fchmod(opened, 0o700)
        return opened
    return None


def _listing(folder: int) -> list[tuple[str, os.stat_result]]:
    found = []
    for name in os.listdir(folder):
        with suppress(FileNotFoundError):
            found.append((name, os.lstat(name, dir_fd=folder)))
    return sorted(found, key=lambda each: (stat.S_ISDIR(each[1].st_mode), each[0]), reverse=True)


@contextmanager
def _descend(root: Path, folders: Sequence[str], *, create: bool = False) -> Iterator[int]:
    if ".." in folders:
        raise PermissionError(errno.EACCES, "it leads out of the workspace")
    opened = os.open(root, _FOLDER)
    try:
        for name in folders:
            if create:
                with suppress(FileExistsError):
                    os.mkdir(name, dir_fd=opened)
                    _leave_to_owner(opened, name)
            parent, opened = opened, os.open(name, _FOLDER | os.O_NOFOLLOW, dir_fd=opened)
            os.close(parent)
        yield opened
    finally:
        os.close(opened)


def _open_file(parent: int, name: str, flags: int = os.O_RDONLY) -> int:
    # Without O_NONBLOCK, opening a named pipe would wait for its other end.
    descriptor = os.open(name, flags | os.O_NOFOLLOW | os.O_NONBLOCK, 0o666, dir_fd=parent)
    if not stat.S_ISREG(os.fstat(descriptor).st_mode):
        os.close(descriptor)
        raise OSError(errno.EINVAL, "it is not a regular file")
    return descriptor


def _leave_to_owner(parent: int, name: str) -> None:
    """What root makes in another account's folder becomes that account's, or its agent could not use it."""
    if os.geteuid() == 0 and (folder := os.fstat(parent)).st_uid != 0:
        with suppress(OSError):  # some file systems have no owners to change
            os.chown(name, folder.st_uid, folder.st_gid, dir_fd=parent, follow_symlinks=False)


def _take_lock(descriptor: int) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    # Other programs delete the file as they release it, and a lock on a deleted file excludes nobody.
    return os.fstat(descriptor).st_nlink > 0
