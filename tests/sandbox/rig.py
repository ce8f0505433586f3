"""A real server whose agent `box` runs whatever a test sends it, inside a real sandbox."""

import sys

from tests.support.chat_driver import FAKE_AGENT

KEY = "sk-the-operators-own-key"


def box(model, **settings):
    """The agent's table. Its prompts are Python: see `tests/support/fake_agent.py`."""
    env = {"ANTHROPIC_API_KEY": KEY, "ANTHROPIC_BASE_URL": model.url}
    env |= {"OPENAI_API_KEY": KEY, "OPENAI_BASE_URL": f"{model.url}/v1", **settings.pop("env", {})}
    return {"runtime": "acp", "command": [sys.executable, FAKE_AGENT], "sandbox": True, "env": env} | settings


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
