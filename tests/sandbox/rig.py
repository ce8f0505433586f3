"""A real server whose agent `box` runs whatever a test sends it, inside a real sandbox."""

import sys
from contextlib import contextmanager, suppress

import psutil

from tests.support.chat_driver import FAKE_AGENT
from tests.support.mock_model import MockModel
from tests.support.server import SANDBOX_SERVERS, Server

KEY = "sk-the-operators-own-key"
#: A model call that the mock answers in each of its APIs.
BODY = {"model": "m", "stream": True, "stream_options": {"include_usage": True}, "tools": [{"name": "t"}]}
#: Python that nests folders deeper than Python recurses, and than a path may be long.
NEST = "import os\nfor _ in range(2500): os.mkdir('d'); os.chdir('d')\nopen('deep', 'w').write('down')"


def box(model, **settings):
    """The agent's table. Its prompts are Python: see `tests/support/fake_agent.py`."""
    env = {"ANTHROPIC_API_KEY": KEY, "ANTHROPIC_BASE_URL": model.url}
    env |= {"OPENAI_API_KEY": KEY, "OPENAI_BASE_URL": f"{model.url}/v1", **settings.pop("env", {})}
    table = {"runtime": "acp", "command": [sys.executable, FAKE_AGENT], "asks_permission": True}
    return table | {"sandbox": True, "env": env} | settings


def script(command):
    """A prompt that runs a shell command, and answers with all that it printed and a last line of its own."""
    run = f"subprocess.run({command!r}, shell=True, stdin=subprocess.DEVNULL, stdout=-1, stderr=-2)"
    return f"say({run}.stdout.decode(errors='replace') + '\\n.')"


class Shell:
    """One session of a client's. Calling it runs a command in that session's sandbox."""

    def __init__(self, client, **fields):
        self.client, self._fields, self.session_id = client, fields, None

    def start(self, prompt):
        stream = self.client.start(prompt, session_id=self.session_id, **self._fields)
        self.session_id = stream.session_id
        return stream

    def __call__(self, command):
        stream = self.start(script(command)).finish()
        assert stream.last.event == "done", stream.last
        return stream.text.removesuffix(".").strip()


@contextmanager
def box_server(folder, runner=SANDBOX_SERVERS["user"], agents=None, **settings):
    """A server for many tests. `agents` has more settings for `box`, by the name of the agent that gets them.

    Its agent `plain` has no sandbox, and shows that what `box` cannot reach is there to be reached.
    """
    with MockModel() as model:
        named = {"box": {}, "plain": {"sandbox": False}, **(agents or {})}
        tables = {name: box(model, **more) for name, more in named.items()}
        with Server(folder, agent_name="box", agents=tables, **runner, **settings) as server:
            server.model = model
            yield server


def write(path, text="secret", mode=0o644):
    """Make a file, in folders that any account can enter."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    path.chmod(mode)
    return path


def failure(stream):
    """The message of a turn that must fail."""
    [error] = stream.finish().data("agent-error")
    return error["error_message"]


def processes_in(folder):
    def is_there(process):
        with suppress(psutil.Error, OSError):  # another test's folder may be too deep for Linux to name
            return process.cwd() == str(folder)

    return list(filter(is_there, psutil.process_iter(["uids"])))
