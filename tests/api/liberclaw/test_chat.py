"""The LiberClaw API's conversation: sending, reconnecting, reading and clearing."""

import codecs
import json
import random

import pytest

from tests.support.mock_model import Call, Cut, Pause
from tests.support.scripted import counted, script
from tests.support.shop import described

CHAT = "/api/v1/chat/scripted"
DONE = {"type": "done"}


def send(client, message, path=CHAT):
    return client.sse("POST", path, {"message": message})


def reconnect(client, cursor=None):
    return client.sse("GET", f"{CHAT}/stream", headers={"Last-Event-ID": cursor and str(cursor)})


def events(stream):
    return [frame.data for frame in stream.frames if frame.data["type"] != "keepalive"]


def until(stream, kind):
    return next(frame for frame in stream if frame.data["type"] == kind)


def text(stream):
    return "".join(event["content"] for event in events(stream) if event["type"] == "text")


def read_like_a_browser(response):
    """Decode what arrives, keep the unfinished line, and heed only `data:` lines."""
    decoder, buffer = codecs.getincrementaldecoder("utf-8")(), ""
    for piece in response.iter_content(7):
        *lines, buffer = (buffer + decoder.decode(piece)).split("\n")
        yield from (json.loads(line[6:]) for line in lines if line.startswith("data: "))


def test_a_browsers_client_sees_claude_code_write_a_file_and_fetches_it(shop, user, model):
    target = shop.server.projects / "default/my notes/100% é#?.txt"
    write = Call("Write", {"file_path": str(target), "content": "Paris\n"})
    model.reply("Voilà", pause := Pause(), write)
    model.reply("Saved.")
    claude = next(agent for agent in user.get("/api/v1/agents").json()["agents"] if agent["name"] == "claude")

    seen = []
    with user.post(f"/api/v1/chat/{claude['id']}", {"message": "Save it"}, stream=True) as response:
        for event in read_like_a_browser(response):
            if event != {"type": "keepalive"}:
                seen.append(event)
            elif seen:
                pause.release()

    assert [event["type"] for event in seen] == ["text", "tool_use", "tool_result", "file", "text", "done"]
    said, used, result, file, *_ = seen
    assert said == {"type": "text", "content": "Voilà"}
    assert used == {"type": "tool_use", "name": "Write", "input": write.arguments}
    assert result["name"] == "Write"
    assert target.name in result["output"]
    assert file["path"] == "my notes/100% é#?.txt"
    assert file["url"] == f"/api/v1/files/{claude['id']}/my%20notes/100%25%20%C3%A9%23%3F.txt"
    assert user.elsewhere.get(file["url"]).content == b"Paris\n"


def test_an_error_is_followed_by_done(user, model):
    model.reply("Half", Cut())
    half, error, done = events(send(user, "Hi", "/api/v1/chat/billing").finish())
    assert (half["content"], error["type"], done) == ("Half", "error", DONE)
    assert error["message"]


def test_there_is_one_conversation_for_each_user_and_agent_until_it_is_cleared(shop, user):
    def history(client, path=CHAT):
        return client.get(f"{path}/history").json()["messages"]

    send(user, "one").finish()
    assert history(user) == [{"role": "user", "content": "one"}, {"role": "assistant", "content": "one"}]
    assert history(shop.user()) == history(user, "/api/v1/chat/billing") == []
    assert len(described(text(send(user.elsewhere, script(["describe"])).finish()))) == 2

    for _ in range(2):
        cleared = user.request("DELETE", CHAT)
        assert (cleared.status_code, cleared.content) == (204, b"")
    assert history(user) == []
    assert described(text(send(user, script(["describe"])).finish())) == []


def test_a_second_message_interrupts_the_first(user):
    first = send(user, script("so far", ["sleep", 600], "never"))
    until(first, "text")
    assert text(send(user.elsewhere, "second").finish()) == "second"
    assert events(first.finish()) == [{"type": "text", "content": "so far"}, DONE]
    contents = [message["content"] for message in user.get(f"{CHAT}/history").json()["messages"]]
    assert contents[1:] == ["so far", "second", "second"]


def test_a_reloaded_page_finds_the_running_turn_and_gets_it_from_its_start(shop, user, tmp_path):
    idle = {"active": False, "user_message": ""}
    message = script("one ", ["wait_for", f"{tmp_path}/go"], "two")
    with send(user, message) as first:
        until(first, "text")
    assert user.elsewhere.get(f"{CHAT}/active").json() == {"active": True, "user_message": message}
    stranger = shop.user()
    assert stranger.get(f"{CHAT}/active").json() == idle
    assert events(reconnect(stranger).finish()) == [DONE]
    assert events(reconnect(stranger, first.cursor).finish())[0]["type"] == "error"

    again = reconnect(user.elsewhere)
    (tmp_path / "go").touch()
    assert text(again.finish()) == "one two"
    assert user.get(f"{CHAT}/active").json() == idle
    assert events(reconnect(user).finish()) == [DONE]


def test_dropping_at_random_points_loses_and_repeats_nothing(user):
    chance = random.Random(4)
    steps = [["count", 60, 0.005], ["event", "Retraction", len(counted(60))], ["count", 120, 0.005]]
    stream, whole = send(user, script(*steps)), ""
    while True:
        with stream:
            for frame in stream:
                if frame.id and chance.random() < 0.1:
                    break
        whole += text(stream)
        if stream.last.data == DONE:
            break
        stream = reconnect(chance.choice([user, user.elsewhere]), stream.cursor)
    assert whole == counted(120)


def test_a_cursor_resumes_its_own_turn_even_when_another_has_followed(user):
    first = send(user, script("a", "b", "c")).finish()
    send(user, script("x", "y", "z")).finish()
    ids = [frame.id for frame in first.frames if frame.id]
    assert text(reconnect(user, ids[0]).finish()) == "bc"
    assert events(reconnect(user, ids[-1]).finish()) == [DONE]
    for wrong in (ids[-1] + 1, "7", "junk", "9" * 24, "9" * 99):
        error, done = events(reconnect(user, wrong).finish())
        assert error["message"].startswith("Cannot resume")
        assert done == DONE


@pytest.mark.parametrize("message", [None, "", "  ", 7, "é" * 32_001], ids=lambda value: repr(value)[:8])
def test_a_wrong_message_is_a_validation_error(user, message):
    response = user.post(CHAT, {"message": message})
    error = response.json()["error"]
    assert (response.status_code, error["status"], error["code"]) == (422, 422, "VALIDATION_ERROR")
    assert [fault["loc"] for fault in error["details"]] == [["body", "message"]]


def test_the_longest_message_is_taken(user):
    assert text(send(user, "é" * 32_000).finish()) == "é" * 32_000


def test_a_stopped_agent_takes_no_message_but_has_a_history(user):
    error = {"code": "BAD_REQUEST", "message": "Agent is not running", "status": 400, "details": None}
    response = user.post("/api/v1/chat/retired", {"message": "Hi"})
    assert (response.status_code, response.json()) == (400, {"error": error})
    assert user.get("/api/v1/chat/retired/history").json() == {"messages": []}


def test_an_unknown_agent_is_not_found_on_any_route(user):
    routes = [("POST", ""), ("DELETE", ""), ("POST", "/pending")]
    for method, tail in routes + [("GET", f"/{name}") for name in ("stream", "active", "history", "pending")]:
        body = {"message": "Hi", "content": "Hi"} if method == "POST" else None
        response = user.request(method, f"/api/v1/chat/nobody{tail}", body)
        assert (response.status_code, response.json()["error"]["code"]) == (404, "NOT_FOUND")


def test_messages_and_background_turns_share_the_rate_limit(shop):
    user = shop.user(rpm=1, plan="free")
    send(user, "Hi").finish()
    for response in (user.post(CHAT, {"message": "Hi"}), user.post(f"{CHAT}/pending", {"prompt": "Hi"})):
        assert (response.status_code, response.json()["error"]["code"]) == (429, "RATE_LIMITED")
    assert user.post(f"{CHAT}/pending", {"content": "Hi"}).ok
