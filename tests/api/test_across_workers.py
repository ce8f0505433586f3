"""The protocols on two workers of either database, and on a worker that shuts down."""

from tests.support.client import Client
from tests.support.conversation import Conversation, tokens
from tests.support.scripted import script


def test_watches_tokens_files_and_pending_messages_reach_another_worker(serve, database_url):
    """No heartbeat comes in time here, so only a signal can wake the watch."""
    one, two = (serve(database_url=database_url, heartbeat_seconds=600) for _ in range(2))
    here = one.user("ann")
    there = Client(two.url, here.key)

    opened = here.post("/v1/chat/sessions", {"agent_id": "scripted"}).json()
    path, token = f"/v1/chat/sessions/{opened['conversation_id']}", opened["session_token"]
    with here.sse("GET", f"/api/chat/sessions/{opened['conversation_id']}/stream") as watch:
        message = script("Hi", ["event", "File", "a.txt"])
        Client(two.url, token).sse("POST", f"{path}/messages", {"message": message}).finish()
        watch.until("done")
        there.post(
            "/api/chat/messages/inject", {"conversation_id": opened["conversation_id"], "content": "Note"}
        )
        assert watch.until("message").data["content"] == "Note"
    assert tokens(watch) == "Hi"
    assert Client(one.url, token).post(f"{path}/end").ok
    assert Client(two.url, token).get(f"{path}/messages").status_code == 404

    (two.projects / "default/a.txt").write_text("text")
    assert here.get("/api/v1/files/scripted/a.txt").text == "text"
    pending = "/api/v1/chat/scripted/pending"
    here.post(pending, {"content": "News"})
    assert [len(client.get(pending).json()["messages"]) for client in (there, here)] == [1, 0]


def test_a_shutdown_ends_every_protocols_stream_with_its_error(serve):
    server = serve(drain_seconds=0.5)
    user, text = server.user("ann"), script("so far", ["sleep", 600])
    chat, opened = Conversation(user), user.post("/v1/chat/sessions", {"agent_id": "scripted"}).json()
    messages = [{"role": "user", "content": text}]
    streams = [
        chat.send(text),
        chat.send("This one waits"),
        user.sse("POST", "/api/v1/chat", {"message": text, "stream": True}),
        user.sse("POST", "/api/v1/chat/scripted", {"message": text}),
        Client(server.url, opened["session_token"]).sse(
            "POST", f"/v1/chat/sessions/{opened['conversation_id']}/messages", {"message": text}
        ),
        user.sse("POST", "/v1/chat/completions", {"model": "scripted", "messages": messages, "stream": True}),
    ]
    server.stop()
    running, waiting, clawhq, liberclaw, talkifai, openai = (stream.finish() for stream in streams)

    assert (running.events, running.last.data["code"]) == (["token", "error"], "interrupted")
    assert (waiting.events, waiting.last.data["code"]) == (["error"], "interrupted")
    assert "The prompt is stored" in waiting.last.data["message"]
    assert clawhq.frames[-2].data["error"]["code"] == "AGENT_ERROR"
    assert [frame.data["type"] for frame in liberclaw.frames] == ["text", "error", "done"]
    assert talkifai.events == ["stream_start", "chunk", "error"]
    assert openai.frames[-2].data["error"]["code"] == "agent_error"
