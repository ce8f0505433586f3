import uuid
from datetime import UTC, datetime

import pytest

from tests.support.scripted import script


def test_an_answer_is_stored_with_its_parts_and_usage(server):
    turn = server.turn(
        script(
            ["event", "Reasoning", "let me "],
            ["event", "Reasoning", "see"],
            ["event", "ToolCall", "a", "Read", {"path": "x"}, "x"],
            ["event", "ToolResult", "a", "Read", "seen"],
            *("It ", "works"),
            ["event", "Usage", 1, 2, 3, 4, 5, 0.5, "m1"],
        )
    )
    prompt, answer = server.messages(turn.session_id)
    assert prompt["data"] == {"role": "user"}
    assert answer["data"] == {
        "role": "assistant",
        "model_id": "m1",
        "provider_id": "scripted",
        "cost": 0.5,
        "tokens": {"input": 1, "output": 2, "reasoning": 3, "cache_read": 4, "cache_write": 5},
        "finish": "stop",
        "error": None,
    }
    reasoning, tool, text = (part["data"] for part in answer["parts"])
    assert reasoning == {"type": "reasoning", "text": "let me see"}
    assert text == {"type": "text", "text": "It works"}
    state = tool.pop("state")
    assert tool == {"type": "tool", "tool": "Read", "call_id": "a"}
    assert state.pop("time_start") <= state.pop("time_end")
    assert state == {"status": "completed", "input": {"path": "x"}, "output": "seen", "title": "x"}
    assert {(part["message_id"], part["session_id"]) for part in answer["parts"]} == {
        (answer["id"], turn.session_id)
    }
    assert abs(datetime.fromisoformat(answer["time_created"]) - datetime.now(UTC)).total_seconds() < 600


def test_a_tool_that_never_answered_is_stored_as_an_error(server):
    turn = server.turn(script(["event", "ToolCall", "a", "Read", {}], ["fail", "gone"]))
    answer = server.messages(turn.session_id)[-1]
    assert (answer["data"]["finish"], answer["data"]["error"]) == ("error", "gone")
    assert answer["parts"][0]["data"]["state"]["status"] == "error"


def test_calls_that_share_an_id_each_keep_their_own_result(server):
    call, result = ["event", "ToolCall", "a", "Read", {}], ["event", "ToolResult", "a", "Read"]
    turn = server.turn(script(call, [*result, "one"], call, [*result, "two"], call))
    first, second, unanswered = (
        part["data"]["state"] for part in server.messages(turn.session_id)[-1]["parts"]
    )
    assert (first["output"], second["output"], unanswered["status"]) == ("one", "two", "error")


@pytest.mark.parametrize(
    ("query", "offset", "texts"),
    [
        ("", 0, "aabbcc"),
        ("?limit=3", 3, "bcc"),
        ("?limit=3&offset=-1", 3, "bcc"),
        ("?limit=2&offset=1", 1, "ab"),
        ("?offset=9", 9, ""),
        ("?limit=&offset=", 0, "aabbcc"),
    ],
)
def test_history_comes_in_pages(server, query, offset, texts):
    session_id = None
    for text in "abc":
        session_id = server.turn(text, session_id=session_id).session_id
    page = server.get(f"/api/messages/{session_id}{query}").json()
    assert (page["total"], page["offset"]) == (6, offset)
    assert "".join(message["parts"][0]["data"]["text"] for message in page["messages"]) == texts


@pytest.mark.parametrize("session_id", ["nobody", "%00", "..%5C..", "*"])
def test_an_unknown_session_has_no_messages_and_is_otherwise_a_404(server, session_id):
    assert server.get(f"/api/messages/{session_id}").json() == {"total": 0, "offset": 0, "messages": []}
    for method in ("GET", "PATCH", "DELETE"):
        response = server.request(method, f"/api/sessions/{session_id}", {})
        assert (response.status_code, response.json()) == (404, {"detail": "Session not found"})


@pytest.mark.parametrize("query", ["limit=0", "limit=many", "offset=-2", f"limit={10**30}"])
@pytest.mark.parametrize("path", ["/api/messages/any", "/api/sessions"])
def test_a_bad_page_names_its_parameter(server, path, query):
    response = server.get(f"{path}?{query}")
    assert response.status_code == 400
    assert response.json()["detail"].startswith(query.partition("=")[0])


def test_sessions_are_listed_last_updated_first(shop, user):
    first, second, third = (user.turn(text).session_id for text in ("x" * 100, "two", "three"))
    user.turn("again", session_id=first)
    listed = user.get("/api/sessions").json()
    assert [session["id"] for session in listed] == [first, third, second]
    assert user.get("/api/sessions?limit=1&offset=1").json() == [listed[1]]
    assert user.get(f"/api/sessions/{first}").json() == listed[0]
    assert listed[0].pop("time_created") < listed[0].pop("time_updated")
    assert listed[0] == {
        "id": first,
        "agent": "scripted",
        "directory": str(shop.server.projects / "default"),
        "title": "x" * 80,
        "is_pinned": False,
    }


def test_a_title_and_a_pin_outlast_later_turns(server):
    session_id = server.turn("hi").session_id
    path = f"/api/sessions/{session_id}"
    for change in ({"title": "<b>Garden</b>'; --"}, {"is_pinned": True}):
        assert server.request("PATCH", path, change).json() == {"ok": True}
    server.turn("more", session_id=session_id)
    session = server.get(path).json()
    assert (session["title"], session["is_pinned"]) == ("<b>Garden</b>'; --", True)


def test_deleting_a_session_stops_its_turn(server):
    stream = server.start(script("begun", ["sleep", 60]))
    stream.until("text-delta")
    assert server.request("DELETE", f"/api/sessions/{stream.session_id}").json() == {"ok": True}
    assert stream.finish().last.data["finish_reason"] == "cancelled"
    assert server.get(f"/api/sessions/{stream.session_id}").status_code == 404
    assert server.stream(stream.ids, 0).finish().events == ["error"]


def test_search_finds_text_as_typed_in_any_case(server):
    mark = uuid.uuid4().hex
    session_id = server.turn("hi").session_id
    server.turn(f"{'far ' * 50}{mark} Ärger 100%_off", session_id=session_id)
    server.turn(f"{mark} ärger 100 and off")

    def search(words):
        return server.get("/api/sessions/search", params={"q": words}).json()

    [found] = search(f"{mark.upper()} äRGER 100%_")
    assert found["session"]["id"] == session_id
    assert found["snippet"].endswith(f"far {mark} Ärger 100%_off")
    assert len(search(mark)) == 2
    assert search(" ") == search(f"{mark}\x00") == []


@pytest.mark.parametrize(
    ("words", "text"),
    [("ΟΔΟΣ", "ΟΔΟΣΤΡΩΜΑ"), ("STRASSE", "Straße"), ("straße", "STRASSE"), ("istanbul", "İSTANBUL")],
)
def test_search_folds_case_in_messages_and_titles_and_the_snippet_holds_the_hit(user, words, text):
    in_message = user.turn(f"{'ß' * 5000} {text} {'İ' * 500}").session_id
    in_title = user.turn("nothing").session_id
    user.request("PATCH", f"/api/sessions/{in_title}", {"title": text})

    found = user.get("/api/sessions/search", params={"q": words}).json()

    assert [(each["session"]["id"], text in each["snippet"]) for each in found] == [
        (in_title, True),
        (in_message, True),
    ]
