"""`deploy/turnwire.service`: checked by systemd, and its commands run as systemd would run them."""

import re
import socket
import subprocess
import tempfile

from tests.support.client import wait_for
from tests.support.install import require
from tests.support.scripted import script
from tests.support.server import BIN, ROOT

UNIT = (ROOT / "deploy/turnwire.service").read_text().replace("/opt/turnwire/bin", str(BIN))


def values(name):
    return re.findall(rf"^{name}=(.*)", UNIT, re.MULTILINE)


def reload(server):
    """True if every command succeeded. systemd stops at the first that does not."""
    commands = (line.replace("$MAINPID", str(server.process.pid)).split() for line in values("ExecReload"))
    return all(
        subprocess.run(command, env=server.env, cwd=server.folder).returncode == 0 for command in commands
    )


def test_systemd_finds_no_fault_in_the_unit(tmp_path):
    (unit := tmp_path / "turnwire.service").write_text(UNIT)
    result = subprocess.run([require("systemd-analyze"), "verify", unit], capture_output=True, text=True)
    assert (result.returncode, [line for line in result.stderr.splitlines() if "turnwire" in line]) == (0, [])


def test_the_service_says_that_it_is_ready_and_reloads_only_good_settings(serve, tmp_path):
    # A socket's path has to be short.
    with tempfile.TemporaryDirectory() as folder, socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(f"{folder}/notify")
        systemd.settimeout(60)
        server = serve(
            command=values("ExecStart")[0].split(),
            env={"NOTIFY_SOCKET": f"{folder}/notify"},
            drain_seconds=60,
        )
        assert b"READY=1" in systemd.recv(4096).splitlines()

    with server.start(script("before ", ["wait_for", str(tmp_path / "go")], "after")) as stream:
        stream.until("text-delta")
        server.configure(max_prompt_characters="many")
        assert not reload(server)
        server.configure(max_prompt_characters=5)
        assert reload(server)
        wait_for(lambda: server.post("/api/chat/prompt", {"text": "too long"}).status_code == 400, 90)
        (tmp_path / "go").touch()
        text = stream.finish().text
    assert text + server.stream(stream.ids, stream.cursor).finish().text == "before after"

    server.stop()
    assert server.process.returncode == 0


def test_the_unit_has_none_of_the_options_that_it_says_would_stop_a_sandbox():
    named = re.findall(r"\b(?:Protect|Proc|Restrict|System)[A-Z]\w+", UNIT.partition("would stop it")[2])

    assert "RestrictNamespaces" in named
    assert [name for name in named if values(name)] == []
