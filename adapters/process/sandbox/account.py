"""The account that runs a sandbox. It is never root, whose sandbox could change the kernel's settings."""

import os
import pwd
import stat
from pathlib import Path
from typing import NamedTuple

from ...contract import AgentError
from ...workspace import walk


class Account(NamedTuple):
    uid: int
    gid: int

    def take_over(self, folder: Path) -> None:
        """Give the account a folder that the server has made, with all that is in it.

        The folder itself changes hands last. Until then no sandbox can be at work in it, and a later call
        finishes what a crash has cut short.
        """
        if folder.stat().st_uid != self.uid:
            self.take_contents(folder)
            os.chown(folder, *self)

    def take_contents(self, folder: Path) -> None:
        for entry in walk(folder):
            # A file with a second name, as from a package manager's cache, may be in use outside.
            is_only_here = entry.status.st_nlink == 1 or stat.S_ISDIR(entry.status.st_mode)
            if is_only_here and entry.status.st_uid != self.uid:
                os.chown(entry.name, *self, dir_fd=entry.parent, follow_symlinks=False)

    def can_enter(self, folder: Path) -> bool:
        status = folder.stat()
        as_other = stat.S_IXGRP if status.st_gid == self.gid else stat.S_IXOTH
        return bool(status.st_mode & (stat.S_IXUSR if status.st_uid == self.uid else as_other))


def other_account(name: str | None) -> Account | None:
    """The account to switch to, or None if the server's own runs the sandbox."""
    own = os.geteuid()
    if name is None:
        if own == 0:
            raise AgentError(
                "The server runs as root, so a sandbox needs sandbox_user: an account that owns nothing else."
                ' Make one with `useradd --system turnwire-agent`, and set sandbox_user = "turnwire-agent".'
            )
        return None
    try:
        entry = pwd.getpwuid(int(name)) if name.isdecimal() else pwd.getpwnam(name)
    except (KeyError, ValueError, OverflowError):
        raise AgentError(f"There is no account {name!r} (sandbox_user). Make it with `useradd`.") from None
    if 0 in (entry.pw_uid, entry.pw_gid):
        raise AgentError(f"sandbox_user must be neither root nor in its group, but {name!r} is.")
    if own not in (0, entry.pw_uid):
        raise AgentError(f"Only a server that runs as root can switch to {name!r}. Remove sandbox_user.")
    return Account(entry.pw_uid, entry.pw_gid) if own == 0 else None
