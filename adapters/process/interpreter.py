"""Finds a Python for the small programs that we start beside an agent."""

import os
import shutil
import sys
from pathlib import Path

from ..contract import AgentError


def own_python() -> str:
    if Path(sys.executable or "").name.startswith("python"):  # under uWSGI, it is the server's program
        return sys.executable
    folders = [f"{sys.prefix}/bin", f"{sys.base_prefix}/bin", *os.get_exec_path()]
    if found := shutil.which("python3", path=os.pathsep.join(folders)):
        return found
    raise AgentError("This agent needs a `python3` program beside it. Put one on the server's PATH.")


def system_python() -> str:
    """One that a sandbox can be shown without the server's virtual environment."""
    return shutil.which("python3", path="/usr/bin") or os.path.realpath(own_python())
