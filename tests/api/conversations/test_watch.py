"""The live session stream, always read from another worker than the one that runs the turns."""

import threading

from tests.support.conversation import Conversation, tokens
from tests.support.mock_model import Call
from tests.support.scripted import counted, script


def watch(chat, after=""):
    return chat.watch(after, via=chat.client.elsewhere)


def contents(stream, event):
    return [message["content"] for message in stream.data(event)]


def test_missed_messages_come_first_then_turns_and_injections(user, model):
    chat = Conversation(user, "bold")
    chat.say("First")
    first, answer = chat.record()["messages"]
    with watch(chat, first["id"]) as stream:
        model.reply(Call("shell", {"command": "echo hi"}))
        model.reply("It said ", "hi.")
        direct = chat.say("Second")
        chat.act("inject", content="A note", role="system")
        stream.until("done")
        stream.until("message")

    assert stream.data("catchup_message") == [answer]
    assert stream.events == ["catchup_message", "message", *direct.events, "message"]
    assert stream.frames[2:-1] == direct.frames
    assert stream.data("message") == chat.record()["messages"][2::2]


def test_without_a_cursor_the_whole_history_is_caught_up(user):
    chat = Conversation(user)
    notes = [f"note {number}" for number in range(105)]
    for note in notes:
        chat.act("inject", content=note)
    with watch(chat) as stream:
        chat.act("inject", content="live")
        assert stream.until("message").data["content"] == "live"
    assert contents(stream, "catchup_message") == notes


def test_a_late_watcher_gets_the_running_turn_and_only_its_open_approval(user):
    chat = Conversation(user)
    direct = chat.send(script("a ", ["approve", "one"], ["approve", "two"]))

    def approve(tool_id):
        user.post(f"{chat.path}/approval-response", {"tool_id": tool_id, "decision": "approve"})

    approve(direct.until("approval_required").data["tool_id"])
    direct.until("approval_required")
    with watch(chat, chat.record()["messages"][-1]["id"]) as stream:
        assert stream.until("approval_required").data["tool_id"] == "two"
        chat.act("inject", content="meanwhile")
        assert stream.until("message").data["content"] == "meanwhile"
        approve("two")
        stream.until("done")
    assert tokens(stream) == tokens(direct.finish()) == "a allowed allowed "


def test_no_turn_is_missed_or_repeated_however_they_crowd(user):
    chat = Conversation(user)
    texts = [script(f"{number}: ", ["count", 20]) for number in range(24)]

    def post(client, some):
        for text in some:
            client.turn(text, session_id=chat.id)

    clients = [user, user.elsewhere] * 2
    threads = [threading.Thread(target=post, args=(client, texts[n::4])) for n, client in enumerate(clients)]
    with watch(chat) as stream:
        for thread in threads:
            thread.start()
        for _ in texts:
            stream.until("done")
    for thread in threads:
        thread.join()

    history = chat.history()
    assert contents(stream, "message") == [text for role, text in history if role == "user"]
    assert tokens(stream) == "".join(text for role, text in history if role == "assistant")
    assert tokens(stream).count(counted(20)) == len(texts)


def test_a_watch_goes_on_after_a_failure_and_a_truncation(user):
    chat = Conversation(user)
    with watch(chat) as stream:
        chat.say(script(["fail", "broken"]))
        assert stream.until("error").data == {"code": "agent_error", "message": "broken"}
        chat.act("truncate", count=2)
        chat.say(script(["sleep", 1], "again"))
        stream.until("done")
    assert tokens(stream) == "again"
    assert stream.comments


def test_a_truncated_answer_is_not_told_again(user):
    chat = Conversation(user)
    chat.say("regret")
    chat.act("truncate", count=1)
    with watch(chat) as stream:
        chat.say("better")
        stream.until("done")
    assert (contents(stream, "catchup_message"), tokens(stream)) == (["regret"], "better")


def test_a_watch_ends_when_its_conversation_is_deleted(user):
    chat = Conversation(user)
    stream = watch(chat)
    user.request("DELETE", chat.path)
    assert stream.finish().data("error") == [{"code": "not_found", "message": "Session not found"}]


def test_a_watch_ends_when_its_key_is_revoked(shop, user):
    stream = watch(Conversation(user))
    shop.keys.revoke(user.key)
    assert stream.finish().events == ["error"]


def test_watchers_count_as_streams_and_do_not_hold_up_a_shutdown(serve):
    server = serve(max_streams=1, drain_seconds=600, heartbeat_seconds=600)
    chat = Conversation(server)
    chat.act("inject", content="old")
    stream = chat.watch()
    stream.until("catchup_message")
    refused = server.get(f"/api/chat/sessions/{chat.id}/stream", stream=True)
    assert (refused.status_code, refused.json()["error"]) == (503, "unavailable")
    server.stop()
    assert stream.finish().events == ["catchup_message"]
