"""Customers see no server path and no exception's text. The log has those, under a reference."""

import json
import sqlite3
from contextlib import closing

import pytest

from tests.customers.host import DETAIL
from tests.support.client import Client, wait_for
from tests.support.mock_model import Call, Fail
from tests.support.scripted import script


def everything_shown(client, text, agent):
    """Run a turn in each protocol. Returns, by name, the text of each response that tells of one."""
    shown = {}

    def post(name, path, body, sender=client):
        shown[name] = sender.post(path, body).text

    stream = client.turn(text, agent_name=agent)
    shown["chat"] = str(stream.frames)
    shown["history"] = json.dumps(client.messages(stream.session_id))
    message = {"conversation_id": client.conversation(agent), "content": text}
    post("conversations", "/api/chat/messages/stream", message)
    for streamed in (False, True):
        post(f"clawhq {streamed}", "/api/v1/chat", {"message": text, "agent": agent, "stream": streamed})
        completion = {"model": agent, "messages": [{"role": "user", "content": text}], "stream": streamed}
        post(f"openai {streamed}", "/v1/chat/completions", completion)
    post("liberclaw", f"/api/v1/chat/{agent}", {"message": text})
    said = [{"role": "user", "content": text, "parts": [{"type": "text", "text": text}]}]
    chat_id = client.conversation(agent)
    post("ai_sdk", "/ai-sdk/chat", {"id": chat_id, "messages": said})
    shown["ai_sdk history"] = client.get(f"/ai-sdk/chat/{chat_id}/messages").text
    post("ag_ui", f"/ag-ui/{agent}", {"threadId": client.conversation(agent), "runId": "r", "messages": said})
    talk = client.post("/v1/chat/sessions", {"agent_id": agent}).json()
    browser = Client(client.url, talk["session_token"])
    post("talkifai", f"/v1/chat/sessions/{talk['conversation_id']}/messages", {"message": text}, browser)
    if agent == "help":  # these routes have only the default agent
        for path in ("/ask_question", "/ask_question_streaming"):
            post(path, path, {"project_name": "p", "question": text})

    pending = f"/api/v1/chat/{agent}/pending"
    client.post(pending, {"prompt": text, "source": "job"})
    shown["inbox"] = wait_for(lambda: '"job"' in (taken := client.get(pending).text) and taken)
    return shown


def escaped(steps):
    """A script that does not itself spell `DETAIL`, since a history shows the prompt too."""
    return steps.replace(DETAIL, DETAIL.replace("=", "\\u003d"))


FAILURES = {
    "the provider refuses": ("support", "hi", [Fail(400, DETAIL)]),
    "the provider breaks off": ("support", "hi", ["So ", Fail(500, DETAIL)]),
    "the adapter fails": ("help", escaped(script(["fail", DETAIL])), []),
}


@pytest.mark.parametrize(("agent", "text", "reply"), FAILURES.values(), ids=FAILURES)
def test_every_protocol_gives_a_failed_turn_a_reference_in_place_of_its_detail(
    customers, ada, colleague, model, agent, text, reply
):
    model.always(*reply)

    for name, shown in everything_shown(ada, text, agent).items():
        assert DETAIL not in shown and model.url not in shown, name
        assert DETAIL in customers.logged_under(shown), name
    assert DETAIL in str(colleague.turn(text, agent_name=agent).last)


def test_an_adapters_crash_is_not_described(ada, colleague):
    errors = [str(client.turn(script(["crash"])).last) for client in (ada, colleague)]

    assert ["ZeroDivisionError" in error for error in errors] == [False, True]


def test_the_traceback_of_an_adapters_crash_is_logged_under_the_reference(customers, ada):
    error = ada.turn(script(["crash"])).last.data["error_message"]

    following = customers.log.partition(customers.logged_under(error))[2]
    assert following.startswith("\nTraceback") and "in crash" in following


def test_an_overflow_is_still_told_apart_from_other_failures(ada):
    body = {"model": "help", "messages": [{"role": "user", "content": script(["overflow"])}]}

    error = ada.post("/v1/chat/completions", body).json()["error"]

    assert error["code"] == "context_length_exceeded" and "too long" in error["message"]


def calling(tool):
    """A model that calls the tool, and then repeats its result to the user."""
    return lambda request: request.said("tool") or [Call(tool, {})]


def test_a_tools_exception_reaches_neither_the_customer_nor_the_model(customers, team, ada, colleague, model):
    model.always(calling("broken"))

    for name, shown in everything_shown(ada, "hi", "support").items():
        assert DETAIL not in shown and not customers.paths_in(shown), name
        assert DETAIL in customers.logged_under(shown), name
    told = colleague.turn("hi", agent_name="support").text
    assert DETAIL in told and team.paths_in(told)


def test_a_tool_that_raises_refused_shows_its_text(ada, model):
    model.always(calling("cancel_order"))

    stream = ada.turn("hi", agent_name="support")

    assert stream.data("tool-error")[0]["output"] == stream.text == "That order has shipped"


def test_the_error_of_a_tool_that_the_runtime_ran_such_as_an_mcp_servers_is_hidden(customers, ada, colleague):
    call = ["event", "ToolCall", "1", "mcp__crm__find", {}]
    text = escaped(script(call, ["event", "ToolResult", "1", "mcp__crm__find", DETAIL, True], "Sorry"))

    shown = everything_shown(ada, text, "help")

    assert [name for name in shown if DETAIL in shown[name]] == []
    assert all(DETAIL in customers.logged_under(shown[name]) for name in ("chat", "history", "conversations"))
    assert colleague.turn(text).data("tool-error")[0]["output"] == DETAIL


def test_a_file_that_a_tool_wrote_is_named_without_its_folder(customers, team, ada, colleague, model):
    model.always(calling("invoice"))

    shown = everything_shown(ada, "hi", "support")

    assert [
        name for name in shown if "invoice.txt" not in shown[name] or customers.paths_in(shown[name])
    ] == []
    assert ada.get("/api/v1/files/support/invoice.txt").text == ada.name
    assert team.paths_in(colleague.turn("hi", agent_name="support").text)


def test_a_file_outside_the_workspace_is_not_announced(ada, colleague):
    text = script(["event", "File", "../elsewhere.txt"])

    assert ["file" in client.turn(text).events for client in (ada, colleague)] == [False, True]


def test_a_session_does_not_show_its_folder(customers, team, ada, colleague):
    def shows_path(server, client):
        session_id = client.turn("hi").session_id
        paths = ["/api/sessions", f"/api/sessions/{session_id}", "/api/sessions/search?q=hi"]
        return {bool(server.paths_in(client.get(path).text)) for path in paths}

    assert (shows_path(customers, ada), shows_path(team, colleague)) == ({False}, {True})


def test_an_agent_that_is_not_ready_does_not_say_why(customers, ada):
    [agent] = [agent for agent in ada.get("/api/chat/agents").json() if not agent["ready"]]

    assert "UNSET_MODEL_KEY" not in str(agent)
    assert "UNSET_MODEL_KEY" in customers.logged_under(agent["detail"])


def test_an_exception_in_authenticate_gets_a_reference(customers):
    response = customers.get("/api/sessions", headers={"X-User": "not JSON"})

    assert response.status_code == 500 and "JSONDecodeError" not in response.text
    assert "JSONDecodeError" in customers.logged_under(response.text)


def test_a_databases_error_gets_a_reference_in_a_response_a_stream_and_the_history(build):
    server = build(database_timeout_seconds=0.2).launch()
    ada = server.customer("ada")

    with closing(sqlite3.connect(server.database, isolation_level=None)) as db:
        db.execute("BEGIN IMMEDIATE")
        locked = ada.post("/api/chat/prompt", {"text": "hi"})
        db.execute("CREATE TRIGGER a BEFORE INSERT ON files BEGIN SELECT * FROM payroll; END")
        db.execute("COMMIT")
        stream = ada.turn(script(["write", "note.txt", "hi"]))
        db.execute("CREATE TRIGGER b BEFORE INSERT ON sessions BEGIN SELECT * FROM payroll; END")
        broken = ada.post("/api/chat/prompt", {"text": "hi"})

    assert (locked.status_code, broken.status_code) == (503, 500)
    assert "locked" not in locked.text and "locked" in server.logged_under(locked.text)
    assert "payroll" not in broken.text and "payroll" in server.logged_under(broken.text)
    for shown in (str(stream.frames), str(ada.messages(stream.session_id))):
        assert "payroll" not in shown and "StoreError" in server.logged_under(shown)
