"""Builds each released version from git history, so that a test can compare it with the working tree."""

import subprocess
import sys

import pytest

from tests.support.install import missing
from tests.support.server import ROOT

#: The commit of each release. Add a line for every new one, and never remove one.
RELEASES = ["08ad7dbd864da82dce0314e90e22614efa414227", "411a61f0a9b8087ea09bd6d0ef4f6ccb976c8e14"]


@pytest.fixture(scope="session", params=RELEASES, ids=lambda commit: commit[:7])
def release(request, tmp_path_factory):
    """A folder with the release installed in it. A process with this on its `PYTHONPATH` runs the release."""
    source, installed = tmp_path_factory.mktemp("source"), tmp_path_factory.mktemp("release")
    archive = subprocess.run(["git", "archive", request.param], cwd=ROOT, capture_output=True)
    if archive.returncode:
        missing(f"the released commit {request.param[:7]}", "git fetch --unshallow")
    subprocess.run(["tar", "-x"], input=archive.stdout, cwd=source, check=True)
    offline = ["--quiet", "--no-deps", "--no-index", "--no-build-isolation", "--no-cache-dir"]
    subprocess.run([sys.executable, "-m", "pip", "install", *offline, "-t", installed, source], check=True)

    where = [sys.executable, "-P", "-c", "import turnwire.adapters as found; print(found.__file__)"]
    assert subprocess.check_output(where, env={"PYTHONPATH": installed}, text=True).startswith(str(installed))
    return installed
