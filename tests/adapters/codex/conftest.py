from functools import partial

import pytest

from tests.support import folders
from tests.support.chat_driver import put


@pytest.fixture
def configure():
    """Puts `settings` before the runtime's config.toml, and `tables` after it."""

    def edit(runtime, settings="", tables=""):
        path = runtime.home / ".codex/config.toml"
        put(path, f"{settings}\n{path.read_text()}\n{tables}")

    return edit


@pytest.fixture
def holding(tmp_path):
    """Gives the test's files that hold some text."""
    return partial(folders.holding, tmp_path)
