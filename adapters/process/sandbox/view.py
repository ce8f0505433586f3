"""The files that a sandbox sees. Each is at the path that it has outside, since approvals name paths."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path

_PROGRAM_FOLDERS = ("bin", "sbin", "lib", "lib32", "lib64")
_USR_FOLDERS = ("libexec", "include", "share")
#: Not all of /usr, because applications and their data are often in /usr/src or /usr/local/var.
SYSTEM = (
    *(Path(prefix, folder) for prefix in ("/", "/usr", "/usr/local") for folder in _PROGRAM_FOLDERS),
    *(Path(prefix, folder) for prefix in ("/usr", "/usr/local") for folder in _USR_FOLDERS),
    *(Path("/etc", name) for name in ("alternatives", "ld.so.cache", "localtime", "os-release", "fonts")),
    *(Path("/etc", name) for name in ("mime.types", "protocols", "services", "ca-certificates")),
    *(Path("/etc/ssl", name) for name in ("certs", "cert.pem", "openssl.cnf")),
    *(Path("/etc/pki", name) for name in ("ca-trust", "tls/certs", "tls/cert.pem")),
)


class View:
    """`own` has the agent's folders, and says whether it may write to each.

    No other path that leads through one of those is shown or covered. The agent could make it a link to any
    file, and bubblewrap follows links, before 0.12 even where it makes a mount point.
    """

    def __init__(self, own: Mapping[Path, bool], tmp_bytes: int, can_enter: Callable[[Path], bool]) -> None:
        self._tmp_bytes, self._can_enter = tmp_bytes, can_enter
        self._own = {path.resolve() for path in own}
        #: Whether each file or folder may be written, by its real path.
        self._shown: dict[Path, bool] = {path.resolve(): writable for path, writable in own.items()}
        self._links = {link for path in own for link in links_on(path)}
        self._private: set[Path] = set()
        self.show([*SYSTEM, *Path("/etc").glob("java-*")])

    def show(self, paths: Iterable[Path]) -> None:
        """Add the paths that exist, read-only, with the links that lead to them."""
        for path in self._usable(paths):
            self._shown[path.resolve()] = False
            self._links.update(links_on(path))

    def hide(self, paths: Iterable[Path]) -> None:
        """Cover these if they are in a folder that is shown. What is shown below them stays."""
        self._private.update(path.resolve() for path in self._usable(paths))

    def is_the_agents(self, path: Path) -> bool:
        """Whether a path that exists leads through the agent's folders. Nothing in them is looked at."""
        real = Path()
        for name in path.absolute().parts:
            real = real.parent if name == ".." else real / name
            if real in self._own:
                return True
            if real.is_symlink():
                if self.is_the_agents(real.parent / real.readlink()):
                    return True
                real = real.resolve()
        return False

    def touches(self, folder: Path) -> bool:
        """Whether any of a folder can be seen."""
        real = Path(os.path.realpath(folder))
        return self._is_shown(real) or any(path.parent == real for path in (*self._shown, *self._links))

    def arguments(self, source_of: Callable[[Path], str]) -> list[str]:
        """bubblewrap's options. `source_of` says where it finds a path."""
        tmpfs = ["--perms", "1777", "--size", str(self._tmp_bytes), "--tmpfs"]
        steps = [(Path("/tmp"), tmpfs), (Path("/dev/shm"), tmpfs)]
        # bubblewrap can mount nothing in a folder that it cannot enter, so such a folder is covered whole.
        for path in [*self._private, *self._shown]:
            self._private.update(
                each for each in path.parents if self._is_shown(each.parent) and not self._can_enter(each)
            )
        covered = [path for path in self._private - self._shown.keys() if self._is_shown(path.parent)]
        for path in covered:
            steps.append((path, ["--tmpfs"] if path.is_dir() else ["--ro-bind", "/dev/null"]))
        for path, writable in self._shown.items():
            if path in self._own or not self._is_shown(path.parent):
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

    def _usable(self, paths: Iterable[Path]) -> list[Path]:
        return [path for path in filter(os.path.exists, paths) if not self.is_the_agents(path)]

    def _is_shown(self, path: Path) -> bool:
        nearest = (each for each in (path, *path.parents) if each in self._shown or each in self._private)
        return next(nearest, None) in self._shown


def links_on(path: Path) -> Iterator[Path]:
    """Where each symbolic link is that the kernel follows to reach `path`, which must exist."""
    for step in (*reversed(path.parents), path):
        if step.is_symlink():
            yield (link := step.parent.resolve() / step.name)
            yield from links_on(link.parent / link.readlink())
