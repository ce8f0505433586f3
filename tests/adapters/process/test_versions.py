"""A runtime that is too old for one of the guards is refused. The real programs claim other versions here."""

import shlex

import pytest

from tests.support.chat_driver import put
from tests.support.install import require
from tests.support.server import ROOT
from turnwire.adapters.process.versions import require_version

agents = pytest.mark.agents


@pytest.fixture
def claiming(real, tmp_path):
    def start(name, version):
        program = shlex.quote(str(require(name.removesuffix("_code"))))
        script = tmp_path / "program"
        edit = shlex.quote(rf's#("version":"|"userAgent":"[^/]*/)[0-9][^" ]*#\1{version}#g')
        put(script, f'#!/bin/bash\nexec {program} "$@" > >(sed -uE {edit})\n')
        script.chmod(0o755)
        settings = {"command": [str(script), "acp"]} if name == "opencode" else {"cli_path": str(script)}
        return real(name, **settings)[1]

    return start


@pytest.mark.parametrize(
    ("name", "version", "lowest"),
    [
        ("claude_code", "2.1.298", "2.1.299"),
        ("claude_code", "", "2.1.299"),
        pytest.param("codex", "0.99.0", "0.154.0", marks=agents),
        pytest.param("opencode", "1.1.27", "1.1.31", marks=agents),
    ],
)
def test_an_old_or_unknown_version_is_not_ready_and_gets_no_prompt(claiming, model, name, version, lowest):
    chat = claiming(name, version)

    readiness, outcome = chat.adapter.check(), chat.say("hi")

    assert (readiness.ready, readiness.detail) == (False, outcome.error)
    assert version in outcome.error
    assert f"{lowest} or later" in outcome.error
    assert lowest in (ROOT / "docs/runtimes.md").read_text()
    assert model.requests == []


def test_the_lowest_version_is_accepted(claiming):
    chat = claiming("claude_code", "2.1.299")

    assert chat.adapter.check().version == "2.1.299"
    assert chat.say("hi").text == "OK"


def test_versions_are_compared_by_their_numbers_whatever_follows_them():
    require_version("Claude Code", "2.10.0-beta.1", lowest="2.9.248")
