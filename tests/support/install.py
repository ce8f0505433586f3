"""Installs the pinned agent binaries and clients into `.tools/`, and finds the programs that tests need.

python -m tests.support.install [claude codex opencode openclaw ai use-chat ag-ui | all]
"""

import argparse
import os
import platform
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from filelock import FileLock

TOOLS = Path(__file__).resolve().parents[2] / ".tools"

VERSIONS = {
    "claude": "0.2.198",  # of the SDK's wheel, which bundles Claude Code 2.1.351
    "codex": "0.167.0",
    "opencode": "1.19.5",
    "node": "24.21.0",
    "openclaw": "2026.9.6",
    "ai": "7.1.5",
    "use-chat": "4.0.192",
    "ag-ui": "1.0.5",
}
#: What it takes to build a page with `useChat`.
PAGE_TOOLS = ["react@19.3.1", "react-dom@19.3.1", "esbuild@0.28.2"]
MACHINE = {"x86_64": "x64", "aarch64": "arm64"}.get(platform.machine(), platform.machine())
PROGRAMS = {
    "claude": "claude_agent_sdk/_bundled/claude",
    "codex": "codex_cli_bin/bin/codex",
    "opencode": f"node_modules/opencode-{sys.platform}-{MACHINE}/bin/opencode",
    "node": "node_modules/node/bin/node",
    "openclaw": "node_modules/openclaw/openclaw.mjs",
    "ai": "node_modules/ai",
    "use-chat": "node_modules/@ai-sdk/react",
    "ag-ui": "node_modules/@ag-ui/client",
}
DEBIAN_PACKAGES = {
    "postgres": "postgresql",
    "bwrap": "bubblewrap",
    "nginx": "nginx",
    "chromium": "chromium-headless-shell",
    "openssl": "openssl",
    "systemd-analyze": "systemd",
}


def require(name):
    """The program's path (for `postgres`, its bin folder). Without it a test skips, or fails in CI."""
    if name in VERSIONS:
        found = _folder(name) / PROGRAMS[name] if _is_installed(name) else None
        command = f".venv/bin/python -m tests.support.install {name}"
    else:
        found = _postgres() if name == "postgres" else _on_path(name)
        if name == "chromium":  # the headless build needs far less CPU time for each new profile
            found = _on_path("chromium-headless-shell") or found
        command = f"sudo apt-get install {DEBIAN_PACKAGES[name]}"
    if found is None:
        missing(name, command)
    return found


def missing(what, command):
    give_up = pytest.fail if os.environ.get("CI") else pytest.skip
    give_up(f"{what} is missing; run: {command}")


def _on_path(name):
    found = shutil.which(name) or shutil.which(name, path="/usr/sbin")
    return Path(found) if found else None


def _postgres():
    # Debian keeps the server's programs off PATH.
    initdb = _on_path("initdb") or max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None)
    return initdb.resolve().parent if initdb else None


def _folder(name):
    return TOOLS / f"{name}-{VERSIONS[name]}"


def _is_installed(name):
    return (_folder(name) / "installed").exists()


def install(name):
    if name in ("openclaw", "ai", "ag-ui"):
        install("node")
    folder, version = _folder(name), VERSIONS[name]
    TOOLS.mkdir(exist_ok=True)
    with FileLock(TOOLS / f"{name}.lock"):
        if _is_installed(name):
            return
        print(f"Installing {name} {version}", flush=True)
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir()
        match name:
            case "claude":
                _pip(folder, f"claude-agent-sdk=={version}")
            case "codex":
                _pip(folder, f"openai-codex-cli-bin=={version}")
            case "opencode":
                _npm(folder, f"opencode-ai@{version}", "--ignore-scripts")
            case "node":
                _npm(folder, f"node@{version}")
            case "openclaw":
                _npm(folder, f"openclaw@{version}", "--ignore-scripts")
                _finish_openclaw(folder)
            case "ai":
                _npm(folder, f"ai@{version}", "--ignore-scripts")
            case "use-chat":
                _npm(folder, f"@ai-sdk/react@{version}", *PAGE_TOOLS, "--ignore-scripts")
            case "ag-ui":
                _npm(folder, f"@ag-ui/client@{version}", "--ignore-scripts")
        if not (folder / PROGRAMS[name]).exists():
            sys.exit(f"{name} {version} has no {PROGRAMS[name]} on this platform")
        (folder / "installed").touch()


def _pip(folder, requirement):
    pip = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]
    subprocess.run([*pip, "install", "--no-deps", "--no-compile", "-t", folder, requirement], check=True)


def _npm(folder, *arguments):
    if not shutil.which("npm"):
        sys.exit(f"{arguments[0]} needs npm; run: sudo apt-get install npm")
    (folder / "package.json").write_text('{"private": true}')
    quiet = ["--no-audit", "--no-fund", "--no-update-notifier", "--loglevel=error"]
    subprocess.run(["npm", "install", *quiet, *arguments], cwd=folder, check=True)


def _finish_openclaw(folder):
    """Run its install scripts, which refuse any Node but the one we installed."""
    node = _folder("node") / PROGRAMS["node"]
    environment = {"PATH": f"{node.parent}:{os.defpath}", "HOME": str(folder)}
    for script in ("preinstall-package-manager-warning", "postinstall-bundled-plugins"):
        package = folder / "node_modules/openclaw"
        subprocess.run([node, f"scripts/{script}.mjs"], cwd=package, env=environment, check=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Install the pinned agent binaries into .tools/")
    parser.add_argument("names", nargs="+", choices=[*VERSIONS, "all"])
    names = parser.parse_args().names
    with ThreadPoolExecutor() as pool:
        list(pool.map(install, VERSIONS if "all" in names else names))
