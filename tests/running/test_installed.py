"""Turnwire as pip installs it, far from the checkout. Only its dependencies come from this environment."""

import shutil
import subprocess
import sys
import sysconfig
import venv
import zipfile

import pytest

from tests.support.server import ROOT, Server

PACKAGES = {"app": "turnwire", "adapters": "turnwire/adapters"}
OFFLINE = ["--quiet", "--no-deps", "--no-index", "--no-build-isolation", "--no-cache-dir"]


def run(*command, cwd):
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """The working tree's package, as a repository of one commit."""
    folder = tmp_path_factory.mktemp("source")
    for name in PACKAGES:
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("setup.cfg", "setup.py", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, folder)
    author = ["-c", "user.name=test", "-c", "user.email=test@example.com", "-c", "commit.gpgsign=false"]
    for command in (["init"], ["add", "."], [*author, "commit", "-m", "All"]):
        run("git", *command, cwd=folder)
    return folder


@pytest.fixture(scope="module")
def wheel(source, tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    run(sys.executable, "-m", "pip", "wheel", *OFFLINE, source, cwd=folder)
    return next(folder.glob("turnwire-*.whl"))


def test_the_wheel_holds_every_module_and_static_file_and_nothing_else(source, wheel):
    expected = {
        f"{package}/{path.relative_to(source / name)}"
        for name, package in PACKAGES.items()
        for path in (source / name).rglob("*")
        if path.is_file()
    }
    with zipfile.ZipFile(wheel) as archive:
        assert {name for name in archive.namelist() if ".dist-info/" not in name} == expected


@pytest.mark.deploy
@pytest.mark.parametrize("kind", ["wheel", "git"])
def test_an_installed_copy_serves_a_turn_and_the_console(kind, source, wheel, tmp_path):
    venv.create(tmp_path / "venv")
    python = tmp_path / "venv/bin/python"
    packages = next(tmp_path.glob("venv/lib/*/site-packages"))
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    what = wheel if kind == "wheel" else f"git+file://{source}"
    run(python, "-m", "pip", "install", "--ignore-installed", *OFFLINE, what, cwd=tmp_path)
    where = run(python, "-c", "import turnwire.adapters; print(turnwire.adapters.__file__)", cwd=tmp_path)
    assert where.startswith(str(packages))

    with Server(tmp_path, command=[python.with_name("turnwire"), "serve"], fresh=True) as server:
        assert "water the tomatoes" in server.turn("tool", agent_name="demo").text
        assert "<title>Turnwire</title>" in server.get("/").text
