"""Erasing threads from the account's Codex folder, on the real binary."""

import pytest

from tests.support.client import wait_for
from tests.support.mock_model import Call, Fail
from turnwire.adapters import AgentError

pytestmark = pytest.mark.agents


def test_forks_sub_agents_and_logs_go_too_while_another_process_runs(real, model, holding, tmp_path):
    runtime, chat = real("codex", env={"CODEX_SQLITE_HOME": str(tmp_path / "databases")})
    other, noted = real("codex", env={"CODEX_SQLITE_HOME": str(tmp_path / "databases")})[1], []
    other.say("other-words")
    model.reply(runtime.shell("echo erased-command"))
    model.reply(Call("multi_agent_v1.spawn_agent", {"message": "erased-task"}))
    chat.say("erased-prompt", note_session=noted.append)
    first = chat.state
    wait_for(lambda: any("erased-task" in request.said("user") for request in model.requests))
    chat.say("erased-later")
    wait_for(lambda: any(path.name.startswith("logs_") for path in holding(noted[0])), 60)
    chat.cool()
    chat.state = first
    model.reply(Fail(400, "erased-error"))
    chat.say("erased-fork", note_session=noted.append)
    assert len(set(noted)) == 2

    chat.adapter.erase_sessions(noted)

    assert [holding(text) for text in ("erased-", *noted)] == [[], [], []]
    warm = other.warm
    assert (other.say("again").text, other.warm) == ("OK", warm)
    assert "other-words" in model.requests[-1].text


def test_a_thread_that_a_process_still_holds_is_an_error_until_it_lets_go(real, holding):
    _, chat = real("codex")
    chat.say("erased-words")

    with pytest.raises(AgentError, match="could not be deleted"):
        chat.adapter.erase_sessions([chat.state["session"]])
    chat.cool()
    chat.adapter.erase_sessions([chat.state["session"]])

    assert holding("erased-words") == []


def test_text_that_cannot_be_an_id_starts_nothing(real):
    _, chat = real("codex", cli_path="/none")

    chat.adapter.erase_sessions(["", "*", "../..", "' OR 1 --", "\0", "0" * 36])
