"""Erasing sessions from the files of the real opencode, beside a process that is using them."""

import shutil
import sqlite3
from contextlib import closing

import pytest

from tests.support.folders import holding
from turnwire.adapters import AgentError
from turnwire.adapters.acp import opencode_erasure

pytestmark = pytest.mark.agents


def test_commands_and_saved_output_go_too_while_another_process_carries_on(real, model, monkeypatch):
    runtime, erased = real("opencode")
    other = real("opencode")[1]
    for chat, word in (erased, "erased-words"), (other, "other-words"):
        model.reply(runtime.shell(f"yes {word} | head -n 20000"))
        chat.say(word)
    erased.cool()
    session, warm = erased.state["session"], other.warm
    assert {path.name[:5] for path in holding(runtime.home, "erased-words")} == {"openc", "tool_"}
    # opencode sometimes leaves a second copy, of which it has no record, and which may begin elsewhere.
    saved = next(path for path in holding(runtime.home, "erased-words") if path.name.startswith("tool_"))
    (forgotten := saved.with_name("tool_forgotten")).write_bytes(saved.read_bytes()[5:])
    shutil.copystat(saved, forgotten)

    with monkeypatch.context() as patch:
        patch.setattr(opencode_erasure, "MAX_SHARED_BYTES", 0)
        patch.setattr(opencode_erasure, "BUSY_SECONDS", 1)
        with pytest.raises(AgentError, match="when opencode is idle"):
            erased.adapter.erase_sessions([session])
    erased.adapter.erase_sessions([session, "ses_' OR 1=1 --", "ses_%", ""])

    assert holding(runtime.home, "erased-words") == holding(runtime.home, session) == []
    assert {"opencode.log", "opencode.db"} < {path.name for path in holding(runtime.home, "other-words")}
    assert "tool-output" in {path.parent.name for path in holding(runtime.home, "other-words")}
    assert (other.say("again").text, other.warm) == ("OK", warm)
    assert "other-words" in model.requests[-1].text

    other.cool()
    with closing(sqlite3.connect(next(runtime.home.rglob("opencode.db")))) as database, database:
        database.execute("UPDATE session SET share_url = 'https://example.invalid'")
    with pytest.raises(AgentError, match="shared publicly"):
        other.adapter.erase_sessions([other.state["session"]])
