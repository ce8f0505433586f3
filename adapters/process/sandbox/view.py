"""The files that a sandbox sees. Each is at the path that it has outside, since approvals name paths."""

import os
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

_PROGRAM_FOLDERS = ("bin", "sbin", "lib", "lib32", "lib64", "libexec", "include", "share")
#: Not all of /usr, because applications and their data are often in /usr/src or /usr/local/var.
SYSTEM = (
    *(Path(prefix, folder) for prefix in ("/", "/usr", "/usr/local") for folder in _PROGRAM_FOLDERS[:5]),
    *(Path(prefix, folder) for prefix in ("/usr", "/usr/local") for folder in _PROGRAM_FOLDERS[5:]),
    *(Path("/etc", name) for name in ("alternatives", "ld.so.cache", "localtime", "os-release", "fonts")),
    *(Path("/etc", name) for name in ("mime.types", "protocols", "services", "ca-certificates")),
    *(Path("/etc/ssl", name) for name in ("certs", "cert.pem", "openssl.cnf")),
    *(Path("/etc/pki", name) for name in ("ca-trust", "tls/certs", "tls/cert.pem")),
)


class View:
    """No path given to it may lie in a folder that an agent can write to, because links are followed."""

    def __init__(self, tmp_bytes: int) -> None:
        self._tmp_bytes = tmp_bytes
        #: Whether each file or folder may be written, by its real path.
        self._shown: dict[Path, bool] = {}
        self._links: set[Path] = set()
        self._private: set[Path] = set()
        self.show(SYSTEM)

    def show(self, paths: Iterable[Path], *, writable: bool = False) -> None:
        """Add the paths that exist, with the links that lead to them."""
        for path in filter(os.path.exists, paths):
            self._shown[path.resolve()] = writable
            self._links.update(links_on(path))

    def hide(self, paths: Iterable[Path]) -> None:
        """Cover these if they are in a folder that is shown. What is shown below them stays."""
        self._private.update(path.resolve() for path in paths if os.path.exists(path))  # noqa: PTH110

    def touches(self, folder: Path) -> bool:
        """Whether any of a folder can be seen."""
        real = Path(os.path.realpath(folder))
        return self._is_shown(real) or any(path.parent == real for path in (*self._shown, *self._links))

    def arguments(self, source_of: Callable[[Path], str]) -> list[str]:
        """bubblewrap's options. `source_of` says where it finds a path."""
        tmpfs = ["--perms", "1777", "--size", str(self._tmp_bytes), "--tmpfs"]
        steps = [(Path("/tmp"), tmpfs), (Path("/dev/shm"), tmpfs)]
        covered = [path for path in self._private - self._shown.keys() if self._is_shown(path.parent)]
        for path in covered:
            steps.append((path, ["--tmpfs"] if path.is_dir() else ["--ro-bind", "/dev/null"]))
        for path, writable in self._shown.items():
            if writable or not self._is_shown(path.parent):
                steps.append((path, ["--bind" if writable else "--ro-bind", source_of(path)]))
        for link in self._links:
            if not self._is_shown(link.parent):
                steps.append((link, ["--symlink", str(link.resolve())]))
        # Sorted by path, a folder is mounted before what lies in it.
        mounts = [word for path, option in sorted(steps) for word in (*option, str(path))]
        # Otherwise these would be writable memory without a limit.
        sealed = ["/dev", *(str(path) for path in covered if path.is_dir()), "/"]
        seals = [word for path in sealed for word in ("--remount-ro", path)]
        return ["--proc", "/proc", "--dev", "/dev", *mounts, *seals]

    def _is_shown(self, path: Path) -> bool:
        nearest = (each for each in (path, *path.parents) if each in self._shown or each in self._private)
        return next(nearest, None) in self._shown


def links_on(path: Path) -> Iterator[Path]:
    """Where each symbolic link is that the kernel follows to reach `path`, which must exist."""
    for step in (*reversed(path.parents), path):
        if step.is_symlink():
            yield (link := step.parent.resolve() / step.name)
            yield from links_on(link.parent / link.readlink())
