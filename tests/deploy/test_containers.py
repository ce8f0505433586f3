"""The Dockerfile and the compose file, as far as they can be followed without a Docker engine."""

import json
import re
import shutil
import subprocess
import sys
import zipfile
from urllib.parse import urlsplit

import yaml

from tests.support.runtimes import SYSTEM_PATH
from tests.support.server import BIN, ROOT, Server
from turnwire.gunicorn import INTERRUPT_SECONDS
from turnwire.settings import Settings

DOCKERFILE = (ROOT / "deploy/Dockerfile").read_text()
SERVICE = yaml.safe_load((ROOT / "deploy/compose.yaml").read_text())["services"]["turnwire"]


def instructions(name):
    return re.findall(rf"^{name} (?!--from)(.*)", DOCKERFILE, re.MULTILINE)


def test_the_files_that_the_image_copies_build_the_whole_package(tmp_path):
    for line in instructions("COPY"):
        *sources, target = line.split()
        for source in sources:
            (shutil.copytree if (ROOT / source).is_dir() else shutil.copy)(ROOT / source, tmp_path / target)
    build = [sys.executable, "-c", "from setuptools import build_meta; build_meta.build_wheel('.')"]
    subprocess.run(build, cwd=tmp_path, env={"PATH": SYSTEM_PATH}, check=True, capture_output=True)
    [wheel] = tmp_path.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        wanted = {"turnwire/cli/serve.py", "turnwire/adapters/demo.py", "turnwire/console/static/index.html"}
        assert wanted <= set(archive.namelist())


def test_the_services_command_and_environment_serve_a_turn_on_postgresql(tmp_path, postgres):
    url = urlsplit(postgres.new_database())
    environment = SERVICE["environment"]
    assert f"./turnwire.toml:{environment['TURNWIRE_CONFIG']}:ro" in SERVICE["volumes"]
    here = {
        "TURNWIRE_CONFIG": str(ROOT / "deploy/turnwire.toml"),
        "TURNWIRE_DATABASE_URL": environment["TURNWIRE_DATABASE_URL"].replace(
            "postgres/turnwire", f"127.0.0.1:{url.port}{url.path}"
        ),
        "PGPASSWORD": url.password,
    }
    assert here.keys() == environment.keys()
    program, command = json.loads(instructions("ENTRYPOINT")[0])[-1], json.loads(instructions("CMD")[0])
    health_check = [sys.executable, *json.loads(instructions("HEALTHCHECK CMD")[0])[1:]]

    server = Server(tmp_path, command=[BIN / program, *command], fresh=True, env=here)
    ada = server.user("ada")
    with server:
        assert ada.turn("tool", agent_name="demo").last.event == "done"
        assert not server.database.exists()
        assert subprocess.run(health_check, env=server.env).returncode == 0
        postgres.stop()
        assert subprocess.run(health_check, env=server.env).returncode == 1


def test_systemd_and_compose_wait_out_a_drain():
    unit = (ROOT / "deploy/turnwire.service").read_text()
    waits = [re.search(r"TimeoutStopSec=(\d+)", unit)[1], SERVICE["stop_grace_period"].removesuffix("s")]
    assert min(map(int, waits)) > Settings().drain_seconds + 2 * INTERRUPT_SECONDS
