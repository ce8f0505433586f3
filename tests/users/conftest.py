import json
import shutil
from pathlib import Path

import pytest

from tests.support.client import Client
from tests.support.server import BIN, Server

GUNICORN = [BIN / "gunicorn", "-b", "127.0.0.1:{port}", "-k"]
COMMANDS = {
    "ours": [*GUNICORN, "turnwire.gunicorn.Worker", "host:app"],
    "gevent": [*GUNICORN, "gevent", "host:app"],
    "flask run": [BIN / "flask", "--app", "host", "run", "--port", "{port}"],
}


class Host(Server):
    """Serves `host.py`. Its health check is the host's own route, which is not one of Turnwire's."""

    def __init__(self, folder, how="ours", **settings):
        shutil.copy(Path(__file__).with_name("host.py"), folder)
        super().__init__(folder, command=COMMANDS[how], **settings)

    def client(self, user):
        return Client(f"{self.url}/ai", headers={"X-User": user})

    def calls(self, hook):
        path = self.folder / f"{hook}.jsonl"
        return list(map(json.loads, path.read_text().split("\n")[:-1])) if path.exists() else []

    def flask(self, *arguments):
        return self.run(BIN / "flask", "--app", "host", *arguments)

    def json_of(self, *arguments):
        finished = self.flask(*arguments)
        assert finished.returncode == 0, finished.stderr
        return json.loads(finished.stdout)


@pytest.fixture
def host(tmp_path):
    """Makes a `Host`, which the test launches. Those of one test share their folder and database."""
    hosts = []
    yield lambda *how, **settings: hosts.append(Host(tmp_path, *how, **settings)) or hosts[-1]
    for each in hosts:
        each.close()
