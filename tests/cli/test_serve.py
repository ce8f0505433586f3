import socket
import subprocess
import sys

import pytest

from tests.support.client import wait_for
from tests.support.server import SERVE, Server


@pytest.fixture
def unstarted(tmp_path):
    server = Server(tmp_path)
    yield server
    server.close()


@pytest.mark.parametrize("keyed", [False, True])
def test_the_welcome_gives_the_url_the_agents_and_a_curl_line_that_works(tmp_path, keyed):
    server = Server(tmp_path, command=SERVE, agent_name="openclaw")
    env = server.env | {"TURNWIRE_KEY": server.user("ada").key if keyed else ""}
    with server:
        lines = [line.split() for line in server.log.splitlines()]
        curl = next(line for line in server.log.splitlines() if "curl" in line)
        output = subprocess.run(
            ["sh", "-c", curl], env=env, capture_output=True, text=True, timeout=60
        ).stdout
    assert ["Turnwire", "is", "at", server.url] in lines
    assert ["demo", "ready"] in lines
    assert any(
        line[:3] == ["claude_code", "not", "ready"] and "CLAUDE_CLI_PATH" in str(line) for line in lines
    )
    assert '{"text":"Hello"}' in output
    assert "event: done" in output


def test_flags_win_over_the_settings(serve):
    server = serve(command=[*SERVE, "--workers", "2", "--port", "{port}"], env={"PORT": "1"}, workers=1)
    wait_for(lambda: len(server.workers) == 2)


def test_another_address_is_refused_in_local_mode(unstarted):
    done = unstarted.cli("serve", "--host", "0.0.0.0")
    assert done.returncode == 1
    assert "listening on 0.0.0.0 needs an API key" in done.stderr
    assert "turnwire keys create" in done.stderr


def test_a_port_in_use_is_said_so(unstarted):
    with socket.create_server(("127.0.0.1", unstarted.port)):
        done = unstarted.cli("serve")
    assert done.returncode == 1
    assert "Address already in use" in done.stderr
    assert "--port" in done.stderr


@pytest.mark.parametrize("command", ["serve", "keys list", "chat hi"])
def test_a_wrong_setting_is_one_plain_line(unstarted, command):
    unstarted.configure(wrokers=2)
    done = unstarted.cli(*command.split())
    assert done.returncode == 1
    [line] = done.stderr.splitlines()
    assert line.endswith("wrokers: unknown setting; did you mean workers?")


def test_python_dash_m_serves_too_and_makes_a_private_home_folder(serve):
    server = serve(command=[sys.executable, "-m", "turnwire", "serve"], fresh=True)
    assert server.turn("hi").text == "hi"
    assert server.database.parent.stat().st_mode & 0o777 == 0o700


def test_a_settings_file_in_the_current_folder_is_mentioned_unless_it_is_read(unstarted):
    (unstarted.folder / "turnwire.toml").write_text('agent_name = "demo"\nopenclaw_api_url = "nowhere"')
    advice = "--config turnwire.toml"

    assert advice in unstarted.cli("doctor").stdout
    assert advice not in unstarted.cli("doctor", "--config", "turnwire.toml").stdout
    assert advice not in unstarted.cli("serve", "--config", "turnwire.toml").stderr
    unstarted.command = SERVE
    assert advice in unstarted.launch().log
