"""Requests as xo-cowork sends them."""

import json

import pytest

from tests.support.scripted import script
from turnwire.adapters import Question
from turnwire.engine.turns.approvals import answer_in

PLAN = {"agent": "plan", "permission_presets": None}
ASK = {"agent": "build", "permission_presets": None}
AUTO = {"agent": "build", "permission_presets": {"file_changes": True, "run_commands": True}}


@pytest.mark.parametrize(
    ("fields", "mode"),
    [
        (PLAN, "plan"),
        (ASK, "approval"),
        ({"permission_presets": {"file_changes": False, "run_commands": True}}, "approval"),
        (AUTO, "auto_edit"),
        (PLAN | {"execution_mode": "autonomous"}, "plan"),
        (ASK | {"execution_mode": "plan"}, "plan"),
        (AUTO | {"execution_mode": "approval"}, "approval"),
        ({"agent": {"any": "thing"}, "permission_presets": 7}, "auto_edit"),
    ],
    ids=str,
)
def test_its_modes_tighten_the_execution_mode_and_never_loosen_it(server, fields, mode):
    assert json.loads(server.turn(script(["describe"]), **fields).text)["mode"] == mode


def test_on_a_runtime_without_such_modes_plan_is_refused_and_ask_is_let_through(server):
    body = {"text": "hi", "agent_name": "openclaw"}
    refused = server.post("/api/chat/prompt", body | PLAN)
    assert (refused.status_code, "execution mode plan" in refused.json()["detail"]) == (400, True)
    assert server.post("/api/chat/prompt", body | ASK).ok


@pytest.mark.parametrize(
    ("response", "heard"),
    [('{"Which?": "SQLite"}', "SQLite"), ('{"__cancelled__": "true"}', "None"), ('{"a": "b"}', '{"a": "b"}')],
)
def test_its_answers_reach_the_agent_as_text_and_other_json_as_it_was_typed(server, response, heard):
    stream = server.start(script(["ask", "call"]))
    server.respond(stream.ids, stream.until("question").data["call_id"], response)
    assert stream.finish().text == heard


def test_several_answers_become_a_line_each_in_the_order_of_the_questions():
    question = Question("call", "ask", [{"question": text} for text in ("a?", "b?", "c?")])
    assert answer_in(json.dumps({"c?": "two\nlines", "a?": [1, 2]}), question) == "1, 2\n\ntwo lines"


def test_it_sends_an_upload_back_whole_in_a_prompt_and_in_an_edit(server):
    form = {"files": {"file": ("notes.txt", b"tomatoes")}, "data": {"workspace": "/elsewhere"}}
    uploaded = server.post("/api/files/upload", **form).json()
    fields = {"model": None, "provider_id": None, "reasoning": True, "workspace": "/elsewhere", **ASK}
    first = server.turn("", attachments=[uploaded | {"path": "/etc/hostname"}], **fields)
    assert "\ntomatoes\n" in first.text

    edit = {"session_id": first.session_id, "message_id": server.messages(first.session_id)[0]["id"]}
    ids = server.post("/api/chat/edit", edit | {"text": "Hi", "attachments": []} | fields).json()
    assert server.stream(ids).finish().text == "Hi"
