"""A session that an earlier server left on disk goes on, with its history."""

import json

import pytest

from tests.contract.rig import Chat
from tests.support.chat_driver import put
from tests.support.client import wait_for
from tests.support.server import Server


@pytest.mark.unsandboxed  # a project's index
@pytest.mark.only("claude_code", "codex")
def test_a_session_in_a_projects_index_resumes_natively_on_a_new_database(rig, chat, model, tmp_path):
    model.reply("first-answer")
    chat.say("first-prompt")
    chat.kill()
    wait_for(lambda: any(row["nativeSessionId"] for row in chat.index.values()))

    settings = {"agents": rig.server.settings["agents"], "database_url": f"sqlite:///{tmp_path}/new.db"}
    with Server(rig.server.folder, **settings) as successor:
        adopted = successor.turn("second-prompt", session_id=chat.session_id)
        history = successor.history(chat.session_id)

    assert (adopted.text, adopted.last.event) == ("OK", "done")
    assert rig.told("first-prompt", "first-answer", "<transcript>") == [1, 1, 0]
    assert [text for _, text in history] == ["first-prompt", "first-answer", "second-prompt", "OK"]


@pytest.mark.only("openclaw")
def test_a_session_in_an_old_gateways_files_goes_on_with_its_agent(rig, chat_with):
    server = chat_with().server
    folder = server.home / ".openclaw/agents/research/sessions"
    put(folder / "sessions.json", json.dumps({"agent:research:web:old": {"sessionId": "old"}}))
    said = [("user", "first-prompt"), ("assistant", "first-answer")]
    lines = [{"type": "message", "message": {"role": role, "content": text}} for role, text in said]
    put(folder / "old.jsonl", "\n".join(map(json.dumps, lines)))
    chat = Chat(server)
    chat.session_id = "old"
    assert chat.history == said

    chat.say("second-prompt")

    assert rig.told("first-prompt", "first-answer") == [1, 1]
    assert server.messages("old")[-1]["data"]["model_id"] == "openclaw/research"
