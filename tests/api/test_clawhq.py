import json
import re

import pytest
import requests

from tests.support.client import Client, wait_for
from tests.support.mock_model import Call, Cut, Fail, Pause
from tests.support.scripted import script
from tests.support.shop import described

CHAT = "/api/v1/chat"


def code(response):
    """The docs' clients and the SDKs find the same code in different places."""
    body = response.json()
    assert (body["status"], body["code"]) == (response.status_code, body["error"]["code"])
    assert body["error"]["request_id"] == response.headers["X-Request-Id"]
    return response.status_code, body["code"]


def ask(client, message, **fields):
    return client.post(CHAT, {"message": message, "agent": "scripted", **fields})


def test_a_whole_answer_names_its_agent_and_its_request(user, model):
    model.reply("Nine ", "to five.")
    response = ask(user, "When are you open?", agent="support")
    request_id = response.headers["X-Request-Id"]
    assert re.fullmatch(r"req_\w+", request_id)
    assert response.json() == {"response": "Nine to five.", "agent": "support", "request_id": request_id}


def test_a_line_reading_client_streams_from_claude_code(user, model):
    pieces = ["Returns ", "are free\u2028", "for 30 days \U0001f4e6"]
    model.reply(*pieces)
    body = {"message": "Returns?", "agent": "claude", "stream": True}
    with requests.post(user.url + CHAT, headers=user.headers, json=body, stream=True, timeout=90) as response:
        lines = [line.decode() for line in response.iter_lines() if line.startswith(b"data: ")]
    assert response.headers["Content-Type"].startswith("text/event-stream")
    assert lines.pop() == "data: [DONE]"
    assert [json.loads(line[6:]) for line in lines] == [{"content": piece} for piece in pieces]


def test_a_session_id_keeps_the_history_for_its_caller_alone(shop, user):
    describe = script(["describe"])
    ask(user, "one", session_id="user_1-a")
    again = user.elsewhere.post(CHAT, {"message": describe, "session_id": "user_1-a"}).json()
    assert described(again["response"]) == [("user", "one"), ("assistant", "one")]
    assert described(ask(shop.user(), describe, session_id="user_1-a").json()["response"]) == []


def test_without_a_session_id_each_call_stands_alone(user):
    ask(user, "one")
    assert described(ask(user, script(["describe"])).json()["response"]) == []
    assert user.get("/api/v1/conversations").json() == {"conversations": [], "total": 0, "has_more": False}


def test_the_default_agent_is_the_first_enabled_one_in_the_config(serve):
    agents = {"scripted": {"runtime": "scripted", "enabled": False}, "next": {"runtime": "scripted"}}
    user = serve(agents=agents, agent_name="demo").user("ann")
    assert user.post(CHAT, {"message": "Hi"}).json()["agent"] == "next"


def test_a_session_keeps_its_agent_until_another_is_named(user, model):
    agents = ["billing", None, "support", None]
    answered = [ask(user, "Hi", session_id="s", agent=agent).json()["agent"] for agent in agents]
    assert answered == ["billing", "billing", "support", "support"]


def test_a_key_for_some_agents_defaults_to_and_lists_only_those(shop, model):
    user = shop.user(agents=["billing"])
    assert user.post(CHAT, {"message": "Hi"}).json()["agent"] == "billing"
    assert [agent["slug"] for agent in user.get("/api/v1/agents").json()["agents"]] == ["billing"]
    assert code(ask(user, "Hi")) == (404, "AGENT_NOT_FOUND")


def test_a_tool_that_would_ask_is_refused_at_once(user, model, tmp_path):
    model.reply(Call("shell", {"command": f"touch {tmp_path}/ran"}))
    assert ask(user, "Run it", agent="billing").json()["response"] == "OK"
    assert "denied" in model.requests[1].text
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    "fields",
    [
        {"message": None},
        {"message": ""},
        {"message": 5},
        {"message": "é" * 51_200 + "x"},
        {"session_id": "a b"},
        {"session_id": "a\n"},
        {"session_id": "a" * 129},
        {"stream": "yes"},
    ],
    ids=lambda fields: str(fields)[:30],
)
def test_a_bad_request_names_its_field(user, fields):
    response = user.post(CHAT, {"message": "Hi"} | fields)
    assert code(response) == (400, "BAD_REQUEST")
    assert response.json()["error"]["message"].startswith(f"{next(iter(fields))}: ")


def test_the_largest_message_and_session_id_are_taken(user):
    assert ask(user, "é" * 51_200, session_id="a" * 128).json()["response"] == "é" * 51_200


def test_the_checks_go_key_plan_rate_body_agent(shop):
    wrong = {"message": "", "agent": "nobody"}
    for key in (None, "nonsense", "clw_" + "a" * 32):
        assert code(Client(shop.server.url, key).post(CHAT, wrong)) == (401, "INVALID_KEY")
    free = shop.user(plan="free", rpm=1)
    assert [code(free.post(CHAT, wrong)) for _ in range(2)] == [(403, "PLAN_REQUIRED")] * 2

    user = shop.user(plan="ultra", rpm=3)
    assert code(user.post(CHAT, wrong)) == (400, "BAD_REQUEST")
    for agent in ("nobody", "retired"):
        assert code(ask(user.elsewhere, "Hi", agent=agent)) == (404, "AGENT_NOT_FOUND")
    limited = user.post(CHAT, wrong)
    assert code(limited) == (429, "RATE_LIMITED")
    assert 1 <= int(limited.headers["Retry-After"]) <= 60

    shop.keys.revoke(user.key)
    assert code(user.post(CHAT, wrong)) == (401, "INVALID_KEY")


@pytest.mark.parametrize("stream", [False, True])
def test_a_failure_before_any_output_is_a_502(user, model, stream):
    model.reply(Fail(400, "no such model"))
    response = ask(user, "Hi", agent="billing", stream=stream)
    assert code(response) == (502, "AGENT_ERROR")
    assert "no such model" in response.json()["error"]["message"]


def test_a_failure_mid_stream_still_has_content_and_an_end(user, model):
    model.reply("Half", Cut())
    stream = user.sse("POST", CHAT, {"message": "Hi", "agent": "billing", "stream": True}).finish()
    half, failure, end = (frame.data for frame in stream.frames)
    assert (half, end) == ({"content": "Half"}, "[DONE]")
    assert (failure["content"], failure["error"]["code"]) == ("", "AGENT_ERROR")


def test_the_timeout_covers_a_whole_answer_or_a_streams_first_output_and_cancels(serve):
    user = serve(clawhq_timeout_seconds=1, heartbeat_seconds=0.3).user("ann")
    for stream, steps in [(False, ["some", ["sleep", 600]]), (True, [["sleep", 600]])]:
        assert code(ask(user, script(*steps), stream=stream, session_id="s")) == (504, "TIMEOUT")
        wait_for(lambda: not user.get("/api/chat/active").json())

    slow = user.sse("POST", CHAT, {"message": script("a", ["sleep", 1.6], "b"), "stream": True}).finish()
    assert [frame.data for frame in slow.frames] == [{"content": "a"}, {"content": "b"}, "[DONE]"]
    assert slow.comments


def test_a_stream_that_is_left_runs_to_its_end(user, model):
    model.reply("One", pause := Pause(), " two")
    body = {"message": "Count", "agent": "billing", "session_id": "s", "stream": True}
    user.sse("POST", CHAT, body).close()
    pause.release()
    user.wait_until_idle()
    [conversation] = user.get("/api/v1/conversations").json()["conversations"]
    assert user.history(conversation["id"])[-1] == ("assistant", "One two")


def test_agents_are_listed_for_any_plan_and_addressed_by_id(shop, user, model):
    listed = shop.user(plan="free").get("/api/v1/agents").json()
    agents = {agent["slug"]: agent for agent in listed["agents"]}
    assert (listed["total"], listed["has_more"]) == (len(agents), False)
    assert agents["billing"] == {
        "id": agents["billing"]["agent_id"],
        "agent_id": agents["billing"]["id"],
        "name": "billing",
        "slug": "billing",
        "description": "Refunds",
        "status": "deployed",
        "deployment_status": "running",
        "model": {"primary": "mock-model", "fallback": None},
    }
    assert (agents["retired"]["status"], agents["retired"]["deployment_status"]) == ("stopped", "stopped")
    page = user.get("/api/v1/agents?limit=2&offset=1").json()
    assert page == listed | {"agents": listed["agents"][1:3], "limit": 2, "offset": 1, "has_more": True}
    assert ask(user, "Hi", agent=agents["billing"]["id"]).json()["agent"] == "billing"


def test_conversations_and_their_messages_are_listed(shop, user):
    user.turn("from the chat API")
    ask(user, "one", session_id="mine")
    ask(user, "two", session_id="mine")
    ours, other = user.get("/api/v1/conversations").json()["conversations"]
    assert (ours["session_id"], ours["agent_name"], other["session_id"]) == ("mine", "scripted", None)
    assert ours["created_at"] < ours["last_message_at"]
    first = user.get("/api/v1/conversations?limit=1").json()
    assert first == {"conversations": [ours], "total": 2, "has_more": True}

    path = f"/api/v1/conversations/{ours['id']}/messages"
    page = user.get(f"{path}?limit=2&offset=1").json()
    assert [(m["role"], m["content"]) for m in page["messages"]] == [("assistant", "one"), ("user", "two")]
    assert (page["total"], page["has_more"]) == (4, True)
    assert set(page["messages"][0]) == {"id", "role", "content", "created_at"}
    assert code(shop.user().get(path)) == (404, "NOT_FOUND")
    assert code(shop.user(plan="free").get("/api/v1/conversations")) == (403, "PLAN_REQUIRED")
