"""The Conversations API's records: making, listing, changing, and editing their history."""

import pytest

from tests.support.conversation import CONVERSATIONS, Conversation
from tests.support.mock_model import Fail, Pause, Tokens
from tests.support.scripted import script
from tests.support.shop import GREETING


def refusal(response):
    body = response.json()
    assert body["status"] == response.status_code
    return response.status_code, body["error"]


def test_a_conversation_is_made_read_changed_and_deleted(user):
    made = user.post(CONVERSATIONS, {"agent_id": "support", "title": "Gate", "metadata": {"a": [1, None]}})
    record = made.json()
    assert made.status_code == 201
    assert record == {
        "id": record["id"],
        "agent_id": "support",
        "title": "Gate",
        "status": "active",
        "message_count": 0,
        "total_input_tokens": 0,
        "total_output_tokens": 0,
        "metadata": {"a": [1, None]},
        "created_at": record["created_at"],
        "updated_at": record["updated_at"],
    }
    path = f"{CONVERSATIONS}/{record['id']}"
    assert user.elsewhere.get(path).json() == record | {"messages": [], "turn_active": False}

    changed = user.request("PUT", path, {"status": "archived", "metadata": {}}).json()
    assert changed == record | {"status": "archived", "metadata": {}, "updated_at": changed["updated_at"]}
    assert changed["updated_at"] > record["updated_at"]
    assert user.request("PUT", path, {"title": "Fence"}).json()["status"] == "archived"
    assert user.get(path).json()["title"] == "Fence"

    assert user.request("DELETE", path).json() == {"deleted": True, "id": record["id"]}
    assert refusal(user.get(path)) == (404, "not_found")


def test_local_mode_needs_no_key_and_no_body(server):
    made = server.post(CONVERSATIONS)
    assert (made.status_code, made.json()["agent_id"]) == (201, "scripted")


def test_the_list_pages_and_filters_by_an_agents_name_or_id(user):
    ids = [Conversation(user, agent).id for agent in ("support", "billing", "support")]
    billing = next(a["id"] for a in user.get("/api/v1/agents").json()["agents"] if a["name"] == "billing")

    def listed(query):
        return [each["id"] for each in user.get(f"{CONVERSATIONS}?{query}").json()["conversations"]]

    assert listed("") == ids[::-1]
    assert listed("limit=1&offset=1") == listed(f"agent_id={billing}") == [ids[1]]
    assert listed("agent_id=support") == [ids[2], ids[0]]
    assert listed("agent_id=nobody") == []
    assert user.get(f"{CONVERSATIONS}?limit=500&offset=9").json() == {
        "conversations": [],
        "limit": 100,
        "offset": 9,
    }


def test_a_conversation_adds_up_its_turns_and_is_readable_as_a_chat_session(user, model):
    chat = Conversation(user, "billing")
    model.always("Yes.", Tokens(input=10, output=3, cached=5))
    done = [chat.say(text).last.data for text in ("One?", "Two?")]

    record = chat.record()
    assert (record["total_input_tokens"], record["total_output_tokens"]) == (30, 6)
    assert (record["message_count"], record["title"]) == (4, "One?")
    assert [message["id"] for message in record["messages"][1::2]] == [each["message_id"] for each in done]
    assert {message["conversation_id"] for message in record["messages"]} == {chat.id}
    assert chat.history() == user.history(chat.id)
    assert chat.history() == [
        ("user", "One?"),
        ("assistant", "Yes."),
        ("user", "Two?"),
        ("assistant", "Yes."),
    ]


def test_deleting_cancels_the_running_turn_from_any_worker(user, model):
    chat = Conversation(user, "billing")
    model.reply("So", Pause())
    stream = chat.send("Go on")
    stream.until("token")
    assert chat.record()["turn_active"]

    assert user.elsewhere.request("DELETE", chat.path).ok
    assert stream.finish().last.data == {"code": "cancelled", "message": "The turn was cancelled"}
    assert model.requests[0].hung_up.wait(10)


@pytest.mark.parametrize("agent", ["billing", "claude"])
def test_the_agent_learns_what_is_injected_and_forgets_what_is_truncated(user, model, agent):
    chat = Conversation(user, agent)
    chat.say("My name is Ada")
    injected = chat.act("inject", content="The gate is green")
    assert injected.status_code == 201
    assert injected.json() == {
        "message_id": chat.record()["messages"][2]["id"],
        "conversation_id": chat.id,
        "content": "The gate is green",
    }
    assert len(model.requests) == 1

    chat.say("My secret is turnips")
    assert "The gate is green" in model.requests[-1].text

    assert chat.act("truncate", message_id=injected.json()["message_id"]).json() == {"deleted": 3}
    chat.say("What do you know?")
    told = model.requests[-1].text
    assert "Ada" in told
    assert "gate is green" not in told
    assert "turnips" not in told


def test_injections_take_a_role_and_truncation_a_count(user):
    chat = Conversation(user)
    for role in ("system", "user", None):
        assert chat.act("inject", content=f"as {role}", role=role).status_code == 201
    assert chat.history() == [("system", "as system"), ("user", "as user"), ("assistant", "as None")]
    assert [chat.act("truncate", count=count).json()["deleted"] for count in (0, 1, 9, 9)] == [0, 1, 2, 0]


def test_truncating_is_refused_during_a_turn(user):
    chat = Conversation(user)
    with chat.send(script("a", ["sleep", 60])) as stream:
        stream.until("token")
        assert refusal(chat.act("truncate", count=1)) == (409, "conflict")
    user.request("DELETE", chat.path)


def test_the_welcome_is_the_configured_greeting(user, model):
    chat = Conversation(user, "support")
    assert chat.welcome(store_message=False).json() == {"welcome": GREETING, "agent_id": "support"}
    assert chat.history() == []
    chat.welcome()
    assert chat.history() == [("assistant", GREETING)]
    assert model.requests == []


def test_an_agent_without_a_greeting_writes_one_and_leaves_no_other_trace(user, model):
    chat = Conversation(user, "billing")
    model.reply("Hello from ", "billing.\n")
    assert chat.welcome().json()["welcome"] == "Hello from billing."
    assert model.requests[0].said("system") == ["You do the billing."]
    assert chat.history() == [("assistant", "Hello from billing.")]
    assert [each["id"] for each in user.get(CONVERSATIONS).json()["conversations"]] == [chat.id]

    model.reply(Fail(400, "no such model"))
    failed = chat.welcome()
    assert refusal(failed) == (502, "agent_error")
    assert "no such model" in failed.json()["message"]


def test_only_what_starts_a_turn_counts_against_the_rate_limit(shop, model):
    user = shop.user(rpm=1)
    greeter, writer = Conversation(user, "support"), Conversation(user, "billing")
    assert greeter.welcome().ok
    assert writer.welcome().headers["X-RateLimit-Remaining"] == "0"
    assert refusal(writer.welcome()) == refusal(writer.act("stream", content="Hi")) == (429, "rate_limited")
    assert greeter.welcome().ok


def test_unprompted_messages_join_only_a_conversation_in_human_mode(user):
    bot, human = Conversation(user), Conversation(user)
    assert user.get(f"{bot.path}/mode").json() == {"conversation_id": bot.id, "mode": "bot"}
    expected = {"conversation_id": human.id, "mode": "human"}
    assert user.request("PATCH", f"{human.path}/mode", {"mode": "human"}).json() == expected
    assert user.get(f"{human.path}/mode").json() == expected

    with human.watch() as watch:
        user.elsewhere.post("/api/v1/chat/scripted/pending", {"prompt": "All is well"})
        assert watch.until("message").data["content"] == "All is well"
    assert (human.history(), bot.history()) == ([("assistant", "All is well")], [])


@pytest.mark.parametrize(
    ("method", "path", "body", "status", "named"),
    [
        ("GET", "conversations?limit=0", None, 400, "limit"),
        ("POST", "conversations", {"agent_id": "nobody"}, 404, "nobody"),
        ("POST", "conversations", {"agent_id": "retired"}, 404, "disabled"),
        ("POST", "conversations", {"metadata": "text"}, 400, "metadata"),
        ("POST", "conversations", {"metadata": {"a": "x" * 65536}}, 400, "65536 bytes"),
        ("PUT", "conversations/{id}", {"status": "gone"}, 400, "status"),
        ("PATCH", "conversations/{id}/mode", {"mode": "robot"}, 400, "mode"),
        ("PUT", "conversations/{id}/execution-mode", {"mode": "reckless"}, 400, "mode"),
        ("PUT", "conversations/{id}/execution-mode", {"mode": "autonomous"}, 400, "max_execution_mode"),
        ("POST", "conversations/{id}/approval-response", {"tool_id": "a", "decision": "ok"}, 400, "decision"),
        (
            "POST",
            "conversations/{id}/approval-response",
            {"tool_id": "a", "decision": "reject"},
            404,
            "pending",
        ),
        ("POST", "messages/stream", {"content": " \n"}, 400, "content"),
        ("POST", "messages/stream", {"content": "x" * 1_000_001}, 400, "max_prompt_characters"),
        ("POST", "messages/inject", {"content": "a", "role": "tool"}, 400, "role"),
        ("POST", "messages/truncate", {}, 400, "message_id or count"),
        ("POST", "messages/truncate", {"count": 1, "message_id": "a"}, 400, "message_id or count"),
        ("POST", "messages/truncate", {"count": -1}, 400, "count"),
        ("POST", "messages/truncate", {"message_id": "a"}, 404, "Message not found"),
        ("GET", "sessions/{id}/stream?after=a", None, 404, "Message not found"),
    ],
    ids=lambda value: str(value)[:40],
)
def test_a_wrong_request_is_told_why_and_changes_nothing(user, method, path, body, status, named):
    chat = Conversation(user, "timid")
    before = chat.record()
    body = None if body is None else {"conversation_id": chat.id, **body}
    response = user.request(method, f"/api/chat/{path.format(id=chat.id)}", body)
    assert refusal(response) == (status, {400: "bad_request", 404: "not_found"}[status])
    assert named in response.json()["message"]
    assert chat.record() == before


def test_someone_elses_conversation_is_not_found_on_any_route(shop, user):
    chat, stranger = Conversation(user, "support"), shop.user()
    body = {"conversation_id": chat.id, "content": "a", "count": 1, "tool_id": "a", "decision": "approve"}
    requests = [
        *((method, chat.path, {}) for method in ("GET", "PUT", "DELETE")),
        *((method, f"{chat.path}/mode", {"mode": "human"}) for method in ("GET", "PATCH")),
        *((method, f"{chat.path}/execution-mode", {"mode": "plan"}) for method in ("GET", "PUT")),
        ("POST", f"{chat.path}/approval-response", {}),
        *(("POST", f"/api/chat/messages/{verb}", {}) for verb in ("stream", "inject", "truncate")),
        ("POST", "/api/chat/welcome", {}),
        ("GET", f"/api/chat/sessions/{chat.id}/stream", {}),
    ]
    for method, path, more in requests:
        response = stranger.request(method, path, None if method in ("GET", "DELETE") else body | more)
        assert response.json() == {"error": "not_found", "message": "Session not found", "status": 404}, path
    assert stranger.get(CONVERSATIONS).json()["conversations"] == []
