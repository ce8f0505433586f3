"""The agent's program runs wherever it is installed, and its neighbours stay hidden."""

import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.sandbox.rig import Shell, box_server, failure, write
from tests.support.chat_driver import FAKE_AGENT
from tests.support.install import require
from tests.support.runtimes import SYSTEM_PATH
from tests.support.server import GUNICORN, SANDBOX_SERVERS

AGENT = Path(FAKE_AGENT).read_text()
PYTHON = os.path.realpath(sys.executable)
NODE_AGENT = f"""#!/usr/bin/env node
const agent = require.resolve("dependency/agent.py")
require("child_process").spawnSync("{PYTHON}", [agent], {{stdio: "inherit"}})
"""
#: What pip writes where a `#!` line cannot name the interpreter.
PIPS_HEAD = """#!/bin/sh\n'''exec' "{}" "$0" "$@"\n' '''\n"""


def program(path, text=f"#!{PYTHON}\n{AGENT}"):
    return write(path, text, 0o755)


def link(path, target):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.symlink_to(target)
    return path


def in_venv(folder, head, python=PYTHON):
    subprocess.run([python, "-m", "venv", "--without-pip", folder], check=True, env={})
    write(next(folder.glob("lib/*/site-packages")) / "agent.py", AGENT)
    return program(folder / "bin/agent", head.format(folder / "bin/python") + "import agent; agent.main()")


def private_python(prefix):
    """A copy of the interpreter that is in no folder of the system's, as pyenv and uv install one."""
    (prefix / "bin").mkdir(parents=True)
    link(prefix / "lib", Path(os.__file__).parents[1])
    return shutil.copy(PYTHON, prefix / "bin/python3")


def install(home):
    """Each way to install an agent, as its settings."""
    program(home / "versions/1.0/agent")
    link(home / "versions/current", "1.0")
    link(home / "links/second", "../versions/current/agent")
    link(home / "links/folder", home / "links")
    program(home / ".local/share/agent/versions/1.0")
    wrapper = program(home / "wrapper", f'#!/bin/sh\nexec {program(home / "wrapped/agent")} "$@"\n')
    importer = f"#!{PYTHON}\nimport sys; sys.path.append('{home}/wrapped'); import neighbour"
    ways = {
        "file": program(home / "agent"),
        "links": link(home / "first", "links/folder/second"),
        "local": link(home / ".local/bin/agent", home / ".local/share/agent/versions/1.0"),
        "venv": link(home / ".local/bin/pipx", in_venv(home / ".local/share/pipx/agent", "#!{}\n")),
        "spaces": in_venv(home / "my agénts 代理/venv", PIPS_HEAD, private_python(home / "pyenv")),
        "wrapper": wrapper,
        "importer": program(home / "importer", importer),
    }
    agents = {name: {"command": [path]} for name, path in ways.items()}
    agents["script"] = {"command": [PYTHON, write(home / "my agénts 代理/agent.py", AGENT)]}
    agents["shown"] = {"command": [wrapper], "sandbox_paths": [home / "wrapped", sys.base_prefix]}
    agents["closed"] = {"command": [home / "agent"], "sandbox_paths": [home.parent]}
    return agents


@pytest.fixture(scope="module", params=SANDBOX_SERVERS)
def team(request, tmp_path_factory):
    """All is installed in the server account's home, which no other can enter. Its umask is as strict."""
    folder = tmp_path_factory.mktemp("programs")
    folder.chmod(0o755)
    agents = install(home := folder / "home")
    home.chmod(0o700)
    strict = "import os, runpy; os.umask(0o077); runpy.run_module('gunicorn', run_name='__main__')"
    command = [write(folder / "strict.py", strict), *GUNICORN[1:]]
    agents["box"] = {"tools": ["os.path:basename"]}
    with box_server(folder, SANDBOX_SERVERS[request.param], agents, command=command) as server:
        names = ".ssh/id", ".local/share/keyrings/login", ".local/share/agent/login", ".local/bin/other"
        server.neighbours = [write(server.home / name) for name in (*names, "my agénts 代理/.env")]
        yield server


@pytest.mark.parametrize("agent", ["file", "links", "local", "venv", "spaces", "script", "shown", "closed"])
def test_a_program_in_a_closed_home_runs_without_its_neighbours(team, agent):
    look = f"cat {shlex.join(map(str, team.neighbours))} 2>/dev/null; echo ran"

    assert Shell(team, agent_name="plain")(look) == "secret" * len(team.neighbours) + "ran"
    assert Shell(team, agent_name=agent)(look) == "ran"


@pytest.mark.parametrize("agent", ["wrapper", "importer"])
def test_a_program_that_needs_hidden_files_fails_with_the_setting_that_shows_them(team, agent):
    assert "add them to sandbox_paths" in failure(team.start("say('ran')", agent_name=agent))


def test_a_strict_umask_keeps_nothing_of_its_own_from_the_sandbox(team):
    assert Shell(team)("umask; whoami; touch a ~/b /tmp/c").split() == ["0077", "agent"]
    assert team.turn("say(Mcp().call('basename', p='a/b'))", execution_mode="autonomous").text == "b"


def test_a_global_npm_package_runs_on_a_node_in_a_private_prefix(serve_box, runner, tmp_path):
    home = tmp_path / "home"
    modules, node = home / ".npm-global/lib/node_modules", home / ".nvm/v24/bin/node"
    node.parent.mkdir(parents=True)
    shutil.copy(require("node"), node)
    link(home / ".nvm/current", "v24")
    write(modules / "dependency/agent.py", AGENT)
    program(modules / "@maker/agent/cli.js", NODE_AGENT)
    link(home / ".npm-global/bin/agent", "../lib/node_modules/@maker/agent/cli.js")
    token = write(home / ".npm-global/etc/npmrc")
    home.chmod(0o700)
    path = f"{home}/.npm-global/bin:{home}/.nvm/current/bin:{SYSTEM_PATH}"
    server = serve_box(runner, {"command": "agent"}, env={"PATH": path})

    assert Shell(server)(f"node -p process.execPath; cat {token} 2>/dev/null") == str(node)
    node.unlink()  # it is large, and pytest keeps its folders
