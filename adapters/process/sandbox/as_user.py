"""The program with which a server that runs as root starts bubblewrap as another account.

    python as_user.py UID GID STAGE [PATH...] -- PROGRAM [ARGUMENT...]

That account may be unable to enter the folders above a PATH. So each is first mounted at STAGE/0, STAGE/1 and
so on, in a mount namespace that only this process and its children have.

Any Python 3 may run this, so it uses only the standard library.
"""

from __future__ import annotations

import ctypes
import os
import stat
import sys

CLONE_NEWNS = 0x20000
MS_BIND, MS_REC, MS_SLAVE = 0x1000, 0x4000, 0x80000

libc = ctypes.CDLL(None, use_errno=True)


def check(result: int, step: str) -> None:
    if result != 0:
        sys.exit(f"{step} failed: {os.strerror(ctypes.get_errno())}")


def mount(source: str, target: str, kind: bytes | None, flags: int) -> None:
    check(libc.mount(source.encode(), target.encode(), kind, ctypes.c_ulong(flags), None), "mount")


def stage(folder: str, paths: list[str]) -> None:
    check(libc.unshare(CLONE_NEWNS), "unshare")
    mount("none", "/", None, MS_REC | MS_SLAVE)
    sources = [os.open(path, os.O_PATH) for path in paths]  # before the stage hides any of them
    mount("tmpfs", folder, b"tmpfs", 0)
    for index, source in enumerate(sources):
        make = os.mkdir if stat.S_ISDIR(os.fstat(source).st_mode) else os.mknod
        make(target := f"{folder}/{index}")
        mount(f"/proc/self/fd/{source}", target, None, MS_BIND | MS_REC)


def main(uid: str, gid: str, folder: str, *rest: str) -> None:
    split = rest.index("--")
    stage(folder, list(rest[:split]))
    os.setgroups([])
    os.setgid(int(gid))
    os.setuid(int(uid))
    os.execv(rest[split + 1], rest[split + 1 :])


if __name__ == "__main__":
    main(*sys.argv[1:])
