"""A server for customers, its users, and what its agents were given."""

import json
import re
import sys
from typing import get_args

from tests.support.client import Client, wait_for
from tests.support.server import BIN, GUNICORN, ROOT, Server
from turnwire.settings import ProtocolName


def hosted(options=""):
    """The command for the app in `host.py`. `options` are Python arguments for `Turnwire`."""
    return [*GUNICORN[:-1], f"tests.customers.host:create_app({options})"]


HOST = hosted()
HOST_ON_FLASK = [BIN / "flask", "--app", "tests.customers.host:create_app()", "run", "--port", "{port}"]
#: The settings that keep the audience's defaults out of a test's way.
WIDE_OPEN = {"protocols": get_args(ProtocolName), "user_rpm": 0, "max_turns_per_user": 0}
REFERENCE = re.compile(r"\(reference (\w+)\)")


def scripted(**settings):
    return {"runtime": "scripted", "trusted": True, **settings}


def on_model(model, *tools, **settings):
    """An agent of the `openai` runtime, with tools from `host.py`."""
    table = {"runtime": "openai", "base_url": f"{model.url}/v1", "model": "mock-model", "retries": 0}
    return table | {"tools": [f"tests.customers.host:{tool}" for tool in tools], **settings}


class Customer(Client):
    def __init__(self, url, name):
        super().__init__(url, headers={"X-User": json.dumps(name)})
        self.name = name

    def conversation(self, agent=None):
        return self.post("/api/chat/conversations", {"agent_id": agent}).json()["id"]

    def wait_until_idle(self):
        wait_for(lambda: not self.get("/api/chat/active").json(), what="the turns to end")


class Storefront(Server):
    """Has only the `agents` given, and no default set. An `audience` of None leaves that setting out."""

    def __init__(self, folder, agents=None, *, audience="customers", command=HOST, env=None, **settings):
        super().__init__(folder, command=command, env={"PYTHONPATH": ROOT, **(env or {})}, **settings)
        self.env["TURNWIRE_PORT"] = str(self.port)
        self.records = folder / f"records-{self.port}"
        self.records.mkdir()
        for name in {"agent_name", "ai_provider"} - settings.keys():
            del self.settings[name]
        agents = {"help": scripted()} if agents is None else agents
        recording = {
            name: table | {"record": self.records / name}
            for name, table in agents.items()
            if table.get("runtime") == "scripted"
        }
        self.configure(agents=agents | recording, **({"audience": audience} if audience else {}))

    def customer(self, name):
        return Customer(self.url, name)

    def given(self, agent="help"):
        """What each of a scripted agent's turns was given, oldest first."""
        path = self.records / agent
        return list(map(json.loads, path.read_text().split("\n")[:-1])) if path.exists() else []

    def paths_in(self, text):
        return [str(path) for path in (self.folder, ROOT, sys.prefix) if str(path) in text]

    def logged_under(self, text):
        """The line of the log for the reference in `text`."""
        reference = REFERENCE.search(text)
        assert reference, f"no reference in {text}"
        [line] = [line for line in self.log.splitlines() if f"reference={reference[1]} " in line]
        return line

    def load(self):
        """Have gunicorn build the application and exit."""
        return self.run(*self.command, "--check-config")
