"""Where a sandbox cannot start, its agent does not run, and the operator learns what to do."""

import sys

import pytest

from tests.sandbox.rig import failure, write
from tests.support.chat_driver import FAKE_AGENT
from tests.support.runtimes import SYSTEM_PATH
from tests.support.server import IS_ROOT, SANDBOX_SERVERS
from turnwire.adapters.process.sandbox import diagnosis
from turnwire.engine.agents import Agents
from turnwire.settings import ConfigError, Settings

needs_root = pytest.mark.skipif(not IS_ROOT, reason="the server must be started by root")
NO_NAMESPACES = "bwrap: No permissions to create new namespace"


@pytest.fixture
def start(serve_box):
    """Starts a server whose agent leaves a file named `ran`, in a sandbox or outside."""

    def start(runner, **settings):
        command = [sys.executable, FAKE_AGENT, "open('ran', 'w').close()"]
        return serve_box(runner, {"command": command}, **settings)

    return start


def assert_refuses(server, *words):
    doctor, error = server.cli("doctor"), failure(server.start("say('ran')"))

    assert doctor.returncode == 1
    [row] = [line for line in doctor.stdout.splitlines() if line.startswith("  box ")]
    for text in words:
        assert "not ready" in row and text in row and text in error
    assert not list(server.folder.rglob("ran"))


def test_where_a_sandbox_starts_the_agent_is_ready_and_runs(start, runner):
    server = start(runner)

    doctor = server.cli("doctor")

    assert doctor.returncode == 0, doctor.stdout
    assert server.turn("say('ran')").text == "ran"
    assert list(server.folder.rglob("ran"))


def test_without_bubblewrap_the_agent_does_not_run(start, runner, tmp_path):
    assert_refuses(start(runner, env={"PATH": str(tmp_path)}), "apt install bubblewrap")


@pytest.mark.parametrize(
    ("stand_in", "words"),
    [
        # The real bubblewrap runs where the kernel really refuses it a user namespace.
        ('exec {0} --unshare-user --disable-userns --dev-bind / / {0} "$@"', ["namespace"]),
        ("echo 'bwrap: Unknown option --disable-userns' >&2; exit 1", ["Unknown option", "0.8 or later"]),
        ("ulimit -c 0; kill -SYS $$", ["signal 31", "SystemCallFilter"]),
    ],
    ids=["no-user-namespaces", "too-old", "system-call-filter"],
)
def test_where_bubblewrap_fails_the_agent_does_not_run(start, tmp_path, bubblewrap, stand_in, words):
    write(tmp_path / "bin/bwrap", f"#!/bin/sh\n{stand_in.format(bubblewrap)}\n", 0o755)

    server = start(SANDBOX_SERVERS["user"], env={"PATH": f"{tmp_path}/bin:{SYSTEM_PATH}"})

    assert_refuses(server, "The sandbox did not start", *words)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        pytest.param({}, "needs sandbox_user", marks=needs_root),
        ({"sandbox_user": "root"}, "neither root"),
        ({"sandbox_user": 0}, "neither root"),
        ({"sandbox_user": "no-such-account"}, "no account 'no-such-account'"),
        ({"sandbox_user": "daemon", "ordinary": True}, "Only a server that runs as root"),
    ],
)
def test_without_a_fitting_account_the_agent_does_not_run(start, options, words):
    assert_refuses(start(options), words)


def test_a_missing_sandbox_path_is_named(serve_box, tmp_path):
    assert_refuses(serve_box(agent={"sandbox_paths": [tmp_path / "gone"]}), "gone does not exist")


@pytest.mark.parametrize(
    ("files", "fix"),
    [
        ({"kernel/apparmor_restrict_unprivileged_userns": "1\n"}, "apparmor_parser -r"),
        ({"kernel/unprivileged_userns_clone": "0\n"}, "sysctl kernel.unprivileged_userns_clone=1"),
        ({"container": ""}, "--security-opt seccomp=unconfined"),
        (
            {"container": "", "kernel/apparmor_restrict_unprivileged_userns": "1\n"},
            "sysctl kernel.apparmor_restrict_unprivileged_userns=0",
        ),
        ({}, "user.max_user_namespaces"),
    ],
)
def test_the_fix_suits_the_machine(monkeypatch, tmp_path, files, fix):
    monkeypatch.setattr(diagnosis, "KERNEL", tmp_path)
    monkeypatch.setattr(diagnosis, "CONTAINER_MARKS", [tmp_path / "container"])
    for name, text in files.items():
        write(tmp_path / name, text)

    message = str(diagnosis.failure(1, NO_NAMESPACES))

    assert NO_NAMESPACES in message and fix in message


def configured(**table):
    agents = {"box": {"runtime": "acp", "command": "agent", **table}}
    return Agents(Settings(agents=agents)).find("box").settings


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"runtime": "openai", "sandbox": True}, "agents.box.sandbox: the openai runtime cannot honour"),
        ({"sandbox_hosts": ["pypi.org"]}, "sandbox_hosts needs sandbox = true"),
        ({"sandbox": True, "workspace": "/srv/work"}, "workspace cannot be set with sandbox = true"),
        ({"sandbox": True, "sandbox_paths": ["tools"]}, "sandbox_paths.*expected an absolute path"),
        ({"sandbox": True, "sandbox_paths": ["/usr/.."]}, "sandbox_paths.*other than /"),
        ({"sandbox": True, "sandbox_tmp_bytes": 512}, 'sandbox_tmp_bytes: .*such as "512MiB".*not 512'),
        ({"sandbox": True, "sandbox_memory_bytes": "lots"}, 'sandbox_memory_bytes: .*such as "512MiB"'),
        ({"sandbox": True, "sandbox_processes": 0}, "sandbox_processes: .*8"),
    ],
)
def test_a_wrong_setting_stops_start_up(table, message):
    with pytest.raises(ConfigError, match=message):
        configured(**table)


@pytest.mark.parametrize(("given", "size"), [("4GB", 4 * 10**9), ("4 GiB", 2**32), (2**20, 2**20)])
def test_a_size_is_a_number_of_bytes_or_has_a_unit(given, size):
    assert configured(sandbox=True, sandbox_memory_bytes=given).sandbox_memory_bytes == size
