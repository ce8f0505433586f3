"""A keyed deployment for the protocols' tests: two workers, and real runtimes on the mock model."""

import itertools
import json
from contextlib import ExitStack, contextmanager

from tests.support import runtimes
from tests.support.client import Client, wait_for
from tests.support.mock_model import MockModel
from tests.support.server import Server
from turnwire import store
from turnwire.engine.users.keys import Keys

GREETING = "Welcome to the shop!"
_numbers = itertools.count(1)


class User(Client):
    """A client of one worker. `elsewhere` is the same user on the other."""

    def __init__(self, url, key, other_url):
        super().__init__(url, key)
        self.elsewhere = Client(other_url, key)

    def wait_until_idle(self):
        wait_for(lambda: not self.get("/api/chat/active").json(), what="the turns to end")


class Shop:
    """`claude` is Claude Code. `support`, `billing`, `bold` and `timid` run on the `openai` runtime."""

    def __init__(self, model, server, other, keys):
        self.model, self.server, self.other, self.keys = model, server, other, keys

    def user(self, rpm=0, **options):
        key = self.keys.create(f"user-{next(_numbers)}", rpm=rpm, **options)
        return User(self.server.url, key, self.other.url)


@contextmanager
def open_shop(folder):
    with ExitStack() as stack:
        model = stack.enter_context(MockModel())
        runtime = runtimes.openai(model, folder)
        plain = runtime.table | {"retries": 0}
        agents = {
            "support": plain | {"greeting": GREETING, "handoffs": ["billing"], "end_chat": True},
            "billing": plain | {"description": "Refunds", "system_prompt": "You do the billing."},
            "bold": plain | {"execution_mode": "autonomous"},
            "timid": plain | {"max_execution_mode": "auto_edit"},
            "claude": runtimes.claude_code(model, folder).table,
            "retired": {"runtime": "scripted", "enabled": False},
        }
        options = {"env": runtime.server_env, "agents": agents, "heartbeat_seconds": 0.3}
        servers = [stack.enter_context(Server(folder, **options)) for _ in range(2)]
        db = store.connect(f"sqlite:///{servers[0].database}")
        stack.callback(db.close)
        yield Shop(model, *servers, Keys(db))


def described(text):
    """The history that the `scripted` agent's step `describe` was given."""
    return [tuple(message) for message in json.loads(text)["history"]]
