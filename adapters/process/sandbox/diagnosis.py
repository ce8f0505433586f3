"""Says why a sandbox did not start or its agent ended, and how to fix that."""

import re
import shutil
import signal
import sys
from contextlib import suppress
from pathlib import Path

from ...contract import AgentError

KERNEL = Path("/proc/sys")
CONTAINER_MARKS = (Path("/.dockerenv"), Path("/run/.containerenv"))

INSTALL = "Install bubblewrap 0.8 or later from the system's packages, as with `apt install bubblewrap`."
TOO_OLD = (
    "A sandbox needs bubblewrap 0.8 or later, without the setuid bit. Debian 12 and Ubuntu 24.04 have it, but"
    " Ubuntu 22.04 does not."
)
FILTERED = (
    "A filter on system calls forbids what bubblewrap needs. Under systemd, remove SystemCallFilter from the"
    " service, as in deploy/turnwire.service."
)
UNREADABLE = "The account that runs the sandbox must be able to read the agent's program and sandbox_paths."
APPARMOR = (
    "AppArmor keeps bubblewrap from using user namespaces. As root, run: apt install apparmor-profiles &&"
    " cp /usr/share/apparmor/extra-profiles/bwrap-userns-restrict /etc/apparmor.d/ &&"
    " apparmor_parser -r /etc/apparmor.d/bwrap-userns-restrict"
)
DOCKER = (
    "In Docker, run the container as an ordinary user, with --security-opt seccomp=unconfined"
    " --security-opt apparmor=unconfined --security-opt systempaths=unconfined. On a host with Ubuntu 24.04"
    " or later, also run there as root: sysctl kernel.apparmor_restrict_unprivileged_userns=0"
)
NAMESPACES = (
    "The server's account must be allowed to make user namespaces and to mount /proc in them. Check the"
    " sysctl user.max_user_namespaces, and under systemd use the settings of deploy/turnwire.service."
)
HOW_TO_SHOW = "If it needs files that the sandbox does not show, add them to sandbox_paths."
HOW_TO_MAKE_ROOM = "It may need more than sandbox_memory_bytes or sandbox_processes allows."
CRASHES = (signal.SIGABRT, signal.SIGILL, signal.SIGSEGV, signal.SIGTRAP)
#: What shells, Python and Node say at a limit, and of a file that is not there.
_OUT_OF_ROOM = re.compile(r"temporarily unavailable|MemoryError|(out of|allocate) memory", re.IGNORECASE)
_MISSING = re.compile(r"No such file|No module named|Cannot find (module|package)")


def bubblewrap() -> str:
    if sys.platform != "linux":
        raise AgentError("A sandbox needs Linux.")
    if (found := shutil.which("bwrap")) is None:
        raise AgentError(f"A sandbox needs the program bwrap. {INSTALL}")
    return str(Path(found).absolute())


def failure(status: int | None, complaint: str) -> AgentError:
    """The error for a sandbox that ended with this on its stderr before it had started the agent."""
    how = f"was ended by signal {-status}" if status and status < 0 else f"exited with status {status}"
    fix = FILTERED if status == -signal.SIGSYS else _fix(complaint)
    return AgentError(f"The sandbox did not start: {complaint.rstrip('.') or f'bwrap {how}'}. {fix}")


def hint(status: int | None, complaint: str) -> str:
    """What the sandbox may have to do with an agent that ended like this."""
    if status == -signal.SIGXFSZ:
        return "A file grew past sandbox_file_bytes."
    if -(status or 0) in CRASHES or _OUT_OF_ROOM.search(complaint):
        return HOW_TO_MAKE_ROOM
    if status in (126, 127) or _MISSING.search(complaint):
        return HOW_TO_SHOW
    return ""


def _fix(complaint: str) -> str:
    if "Unknown option" in complaint or "setuid" in complaint:
        return TOO_OLD
    if re.search(r"Can't (find source|mkdir|create file|chdir|open).*Permission denied", complaint):
        return UNREADABLE
    if any(mark.exists() for mark in CONTAINER_MARKS):
        return DOCKER
    if _setting("kernel/apparmor_restrict_unprivileged_userns") == "1":
        return APPARMOR
    if _setting("kernel/unprivileged_userns_clone") == "0":
        return "As root, run: sysctl kernel.unprivileged_userns_clone=1"
    return f"{NAMESPACES} {DOCKER}"


def _setting(name: str) -> str:
    with suppress(OSError):
        return (KERNEL / name).read_text().strip()
    return ""
