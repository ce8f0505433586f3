"""The rules of the layout that import-linter cannot check."""

import ast
import re

import pytest

from tests.support.server import ROOT

SOURCES = [
    path for top in ("app", "adapters") for path in (ROOT / top).rglob("*") if path.suffix in (".py", ".js")
]
#: Each runtime's folder, and the words that give it away. `openai` is missing because it is also a protocol.
RUNTIMES = {"claude_code": "claude", "codex": "codex", "openclaw": "openclaw", "acp": r"\bacp\b|opencode"}
NAME_THEM_ALL = (ROOT / "adapters/registry.py", ROOT / "app/settings.py")
#: One of opencode's own switches is named after Claude Code, and so is a file that it reads.
EXCUSED = {"claude_code": [ROOT / f"adapters/acp/opencode_{name}.py" for name in ("home", "project")]}


def named(paths):
    return [str(path.relative_to(ROOT)) for path in paths]


def test_every_python_folder_is_a_package_that_says_what_it_is_for():
    def is_described(init):
        return init.exists() and ast.get_docstring(ast.parse(init.read_text()))

    packages = {path.parent for path in SOURCES if path.suffix == ".py"}

    assert named(folder for folder in packages if not is_described(folder / "__init__.py")) == []


@pytest.mark.parametrize(("runtime", "words"), RUNTIMES.items())
def test_a_runtime_is_named_only_in_its_folder_the_registry_and_the_settings(runtime, words):
    naming = [path for path in SOURCES if re.search(words, path.read_text(), re.IGNORECASE)]
    own = [path for path in naming if path.parent == ROOT / "adapters" / runtime]

    assert own
    assert named(set(naming) - {*own, *NAME_THEM_ALL, *EXCUSED.get(runtime, ())}) == []
