"""An edit cuts history back and runs the new prompt, in one step."""

import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.client import wait_for
from tests.support.files import png
from tests.support.scripted import script

EDIT = "/api/chat/edit"


def conversation(client, *texts):
    """Returns the session's id, and the ids of its messages."""
    session_id = None
    for text in texts:
        session_id = client.turn(text, session_id=session_id).session_id
    return session_id, [message["id"] for message in client.messages(session_id)]


def edit(client, session_id, message_id, headers=None, **fields):
    response = client.post(
        EDIT, {"session_id": session_id, "message_id": message_id, **fields}, headers=headers
    )
    assert response.status_code == 200, response.text
    return client.stream(response.json(), 0)


def texts(client, session_id):
    return [text for _, text in client.history(session_id)]


def test_the_agent_forgets_the_edited_prompt_and_all_after_it(serve, database_url):
    server = serve(database_url=database_url)
    session_id, ids = conversation(server, "one", "two", "three")

    told = json.loads(edit(server, session_id, ids[2], text=script(["describe"])).finish().text)

    assert told["history"] == [["user", "one"], ["assistant", "one"]]
    assert [message["id"] for message in server.messages(session_id)][:-1] == ids[:3]


@pytest.mark.parametrize("fields", [{}, {"text": None}, {"text": " "}])
@pytest.mark.parametrize("named", [0, 1], ids=["the prompt", "its answer"])
def test_with_no_text_it_regenerates(server, fields, named):
    session_id, ids = conversation(server, "one", "two")

    assert edit(server, session_id, ids[named], **fields).finish().text == "one"
    prompt, answer = server.messages(session_id)
    assert (prompt["id"], answer["id"] in ids) == (ids[0], False)


def test_the_title_follows_an_edit_of_the_first_prompt(server):
    session_id, ids = conversation(server, "my password is hunter2")
    edit(server, session_id, ids[0], text="never mind").finish()
    assert server.get(f"/api/sessions/{session_id}").json()["title"] == "never mind"


def test_files_stay_with_an_edited_prompt_unless_others_are_given(server):
    cat, dog = server.upload("cat.png", png()), server.upload("dog.png", png())
    session_id = server.turn("Look", agent_name="demo", attachments=[cat]).session_id
    message_id = server.messages(session_id)[0]["id"]

    for fields, expected in [
        ({"text": "See"}, ["See", "cat.png"]),
        ({"attachments": [dog]}, ["See", "dog.png"]),
        ({"text": "", "attachments": [dog]}, ["dog.png"]),
        ({}, ["dog.png"]),
        ({"text": "Hi", "attachments": []}, ["Hi"]),
    ]:
        edit(server, session_id, message_id, **fields).finish()
        parts = [part["data"] for part in server.messages(session_id)[0]["parts"]]
        assert [part.get("text") or part["name"] for part in parts] == expected


def test_an_edit_that_is_refused_cuts_and_stops_nothing(server):
    session_id, ids = conversation(server, "one")
    with server.start(script(["approve", "call"]), session_id=session_id) as running:
        running.until("permission-request")
        for fields, status, cause in [
            ({"message_id": "other"}, 404, "Message not found"),
            ({"message_id": None}, 400, "message_id"),
            ({"session_id": "other"}, 404, "Session not found"),
            ({"agent_name": "nobody"}, 400, "nobody"),
            ({"attachments": [{"file_id": "gone"}]}, 400, "not found"),
            ({"message": "two"}, 400, 'not in \\"message\\"'),
            ({"on_busy": "reject"}, 409, "under way"),
        ]:
            response = server.post(EDIT, {"session_id": session_id, "message_id": ids[0], **fields})
            assert (response.status_code, cause in response.text) == (status, True), response.text
        server.respond(running.ids, "call", True)
        assert running.finish().text == "allowed "
    assert texts(server, session_id)[:2] == ["one", "one"]


def test_an_edit_stops_the_turns_behind_it_on_another_worker(serve, database_url):
    first, second = serve(database_url=database_url), serve(database_url=database_url)
    session_id, ids = conversation(first, "one")
    with first.start(script("begun", ["sleep", 600]), session_id=session_id) as running:
        running.until("text-delta")
        first.prompt("waiting", session_id=session_id)

        assert edit(second, session_id, ids[0], text="uno").finish().text == "uno"
        assert running.finish().last.event in ("done", "error")
    assert texts(first, session_id) == ["uno", "uno"]


def test_a_waiting_prompt_is_edited_without_stopping_the_turn_before_it(server):
    with server.start(script(["approve", "call"])) as running:
        running.until("permission-request")
        server.prompt("too", session_id=running.session_id)
        edited = edit(server, running.session_id, server.messages(running.session_id)[-1]["id"], text="two")
        server.respond(running.ids, "call", True)
        assert edited.finish().text == "two"
    assert texts(server, running.session_id)[1:] == ["allowed ", "two", "two"]


def test_a_repeat_with_the_same_key_gets_the_first_turn_though_the_answer_that_it_names_is_gone(server):
    session_id, ids = conversation(server, "one")
    first, again = (edit(server, session_id, ids[1], {"Idempotency-Key": ids[1]}).finish() for _ in range(2))
    assert (again.ids, again.text) == (first.ids, "one")


def test_edits_at_once_leave_one_prompt_and_its_answer(serve, database_url):
    server = serve(database_url=database_url, workers=2)
    session_id, ids = conversation(server, "one", "two")
    bodies = [{"session_id": session_id, "message_id": ids[0], "text": f"edit {n}"} for n in range(6)]
    with ThreadPoolExecutor(6) as pool:
        statuses = {
            response.status_code for response in pool.map(lambda body: server.post(EDIT, body), bodies)
        }
    wait_for(lambda: not server.get("/api/chat/active").json())

    prompt, answer = texts(server, session_id)
    assert (statuses - {409}, prompt[:4], answer in (prompt, "")) == ({200}, "edit", True)
