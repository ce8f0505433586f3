import pytest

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
    """Gives the test's files that hold some text. Links are left out: Codex makes some to its own program."""

    def search(text):
        files = (path for path in tmp_path.rglob("*") if path.is_file() and not path.is_symlink())
        return [path for path in files if text.encode() in path.read_bytes()]

    return search
