import os
from contextlib import ExitStack
from itertools import count

import pytest

from tests.support import runtimes
from tests.support.chat_driver import Chat
from turnwire.adapters.registry import adapter_class


@pytest.fixture
def open_chat(tmp_path, monkeypatch):
    """Opens a `Chat` with an adapter, whose processes inherit nothing of the developer's."""
    for name in set(os.environ) - {"CI", "PYTEST_CURRENT_TEST"}:
        monkeypatch.delenv(name)
    monkeypatch.setenv("PATH", runtimes.SYSTEM_PATH)
    numbers = count()
    with ExitStack() as stack:
        yield lambda adapter: stack.enter_context(Chat(adapter, tmp_path / f"project{next(numbers)}"))


@pytest.fixture
def real(model, open_chat, tmp_path):
    """Gives `(runtime, chat)` for a real binary. None in `env` unsets a variable."""

    def start(name, env=None, options=None, **settings):
        runtime = getattr(runtimes, name)(model, tmp_path / name, **options or {})
        env = {key: value for key, value in (runtime.settings["env"] | (env or {})).items() if value}
        adapter = adapter_class(runtime.name)
        return runtime, open_chat(adapter(adapter.Settings(**runtime.settings | {"env": env} | settings)))

    return start
