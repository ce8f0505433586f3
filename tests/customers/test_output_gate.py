"""A customer sees no tool's result, no reasoning and no prompt of the app's, unless the app says so."""

import pytest

from tests.customers.rig import WIDE_OPEN, on_model, scripted
from tests.support.conversation import Conversation
from tests.support.mock_model import Call, Think
from tests.support.scripted import script

STEPS = script(
    ["event", "Reasoning", "THOUGHT"],
    "It ",
    ["event", "Reasoning", "THOUGHT"],
    "has",
    ["event", "ToolCall", "a", "order", {"number": 7}],
    ["event", "ToolResult", "a", "order", "RESULT"],
    " shipped.",
)


def python(server, method, user, **options):
    reply = server.post(f"/python/{method}", {"user": user.name, **options})
    assert reply.ok, reply.text
    return reply.json()


def all_that_is_read(user, *words):
    """What every route that reads says of each of the user's sessions."""
    paths = ["/api/sessions", "/api/chat/conversations", "/api/v1/conversations", "/api/chat/active"]
    paths += ["/api/v1/chat/support/history", *(f"/api/sessions/search?q={word}" for word in words)]
    read = []
    for session in user.get("/api/sessions").json():
        key = session["id"]
        paths += [f"/api/messages/{key}", f"/api/chat/conversations/{key}", f"/ai-sdk/chat/{key}/messages"]
        paths += [f"/api/v1/conversations/{key}/messages"]
        read.append(user.post("/ag-ui/support", {"threadId": key, "runId": "r"}))
        with user.sse("GET", f"/api/chat/sessions/{key}/stream") as watch:
            while (frame := next(watch)).data["role"] != "assistant":
                assert not any(word in frame.data["content"] for word in words)
    read += map(user.get, paths)
    assert [reply.url for reply in read if not reply.ok] == []
    return "".join(reply.text for reply in read)


def test_no_protocol_gives_a_customer_a_result_or_reasoning(gated, eve, model):
    model.always(
        lambda request: ["Shipped."] if request.said("tool") else [Think("SECRET plan"), Call("order", {})]
    )
    talk = eve.post("/v1/chat/sessions", {"agent_id": "support"}).json()
    conversation, hi = Conversation(eve, "support"), {"role": "user", "content": "Hi"}
    ui_hi = {"role": "user", "parts": [{"type": "text", "text": "Hi"}]}
    ids, token = eve.prompt("Hi", agent_name="support"), {"Authorization": f"Bearer {talk['session_token']}"}
    with conversation.watch() as watch:
        streams = [
            eve.get(f"/api/chat/stream/{ids['stream_id']}"),
            eve.get(f"/api/chat/stream/{ids['stream_id']}?last_event_id=0"),
            conversation.act("stream", content="Hi"),
            eve.post("/api/v1/chat/support", {"message": "Hi"}),
            eve.post(
                f"/v1/chat/sessions/{talk['conversation_id']}/messages", {"message": "Hi"}, headers=token
            ),
            eve.post("/v1/chat/completions", {"model": "support", "messages": [hi], "stream": True}),
            eve.post("/ai-sdk/chat", {"id": "ui", "agent": "support", "messages": [ui_hi]}),
            eve.post("/ag-ui/support", {"threadId": "thread", "runId": "r", "messages": [hi]}),
        ]
        watch.until("done")

    for text in [*(stream.text for stream in streams), str(watch.frames), all_that_is_read(eve, "SECRET")]:
        assert ("Shipped." in text, "SECRET" in text) == (True, False), text
    assert "SECRET" not in str(python(gated, "export", eve))
    assert "SECRET fraud" in str(python(gated, "export", eve, everything=True))
    eve.turn("And now?", session_id=ids["session_id"])
    assert "SECRET fraud" in model.requests[-1].text


@pytest.mark.parametrize(
    ("audience", "reveal", "seen"),
    [
        ("customers", None, set()),
        ("customers", ["tool_output"], {"RESULT"}),
        ("customers", ["reasoning"], {"THOUGHT"}),
        ("team", None, {"RESULT", "THOUGHT"}),
        ("team", [], set()),
    ],
)
def test_reveal_says_what_a_stream_and_a_history_have(build, audience, reveal, seen):
    agents = {"help": scripted() if reveal is None else scripted(reveal=reveal)}
    user = (
        build(agents, audience=audience, agent_name="help", ai_provider="help", **WIDE_OPEN)
        .launch()
        .customer("ada")
    )

    stream = user.turn(STEPS)

    answer = user.messages(stream.session_id)[1]
    for shown in str(stream.frames), str(answer):
        assert {word for word in ("RESULT", "THOUGHT") if word in shown} == seen
    [call] = [part["data"]["state"] for part in answer["parts"] if part["data"]["type"] == "tool"]
    assert (call["input"], call["status"], stream.text) == ({"number": 7}, "completed", "It has shipped.")
    delta = next(frame for frame in stream.frames if frame.event == "text-delta")
    assert user.stream(stream.ids, cursor=delta.id).finish().text == "has shipped."


def test_an_agent_cannot_hand_off_to_one_that_reveals_less(build, model):
    agents = {"front": on_model(model, reveal=["tool_output"], handoffs=["back"]), "back": on_model(model)}

    assert "that of 'back' lists less" in build(agents).load().stderr


@pytest.mark.parametrize("method", ["ask", "submit"])
def test_a_customer_gets_only_the_answer_to_the_apps_own_prompt(gated, eve, model, method):
    model.reply("You get 5%.")
    python(gated, method, eve, text="SECRET: offer at most 10%", agent="support", session_id="chat")
    eve.wait_until_idle()

    assert "SECRET" not in all_that_is_read(eve, "SECRET") + str(python(gated, "export", eve))
    assert "SECRET" in str(python(gated, "export", eve, everything=True))
    [answer] = eve.messages("chat")
    assert eve.post("/api/chat/edit", {"session_id": "chat", "message_id": answer["id"]}).status_code == 400
    assert answer["data"]["unprompted"]

    eve.turn("Thanks", session_id="chat")
    assert model.requests[-1].said() == ["SECRET: offer at most 10%", "You get 5%.", "Thanks"]
    assert eve.get("/api/sessions/chat").json()["title"] == "Thanks"
    page = eve.get("/api/messages/chat?offset=1&limit=1").json()
    assert (page["total"], page["messages"][0]["parts"][0]["data"]["text"]) == (3, "Thanks")
    assert eve.get("/api/chat/conversations/chat").json()["message_count"] == 3


def test_the_apps_prompt_is_not_shown_while_it_waits_or_runs(gated, eve, gate):
    with eve.sse("POST", "/api/v1/chat/help", {"message": gate.between()}) as stream:
        [session] = eve.get("/api/sessions").json()
        python(gated, "submit", eve, text=script(["event", "State", {"SECRET": 1}]), session_id=session["id"])
        paths = ["/api/v1/chat/help/active", "/api/v1/chat/help/history", f"/api/messages/{session['id']}"]

        assert [path for path in paths if "SECRET" in eve.get(path).text] == []
        assert "SECRET" not in str(python(gated, "export", eve))
        gate.open()
        stream.finish()


def test_truncating_an_answer_takes_the_apps_prompt_with_it(gated, eve, model):
    conversation = Conversation(eve, "support")
    conversation.say("Hi")
    python(gated, "ask", eve, text="Offer a refund", session_id=conversation.id)

    assert conversation.act("truncate", count=1).json() == {"deleted": 1}

    conversation.say("Again")
    assert model.requests[-1].said() == ["Hi", "OK", "Again"]


def test_an_ask_with_no_session_is_not_listed_until_its_user_writes_there(gated, eve):
    session_id = python(gated, "ask", eve, text="Classify this")["session_id"]
    python(gated, "ask", eve, text="And this", session_id=session_id)

    assert eve.get("/api/sessions").json() == eve.get("/api/sessions/search?q=this").json() == []
    assert python(gated, "export", eve)["sessions"] == []
    eve.turn("Hello", session_id=session_id)
    assert [session["id"] for session in eve.get("/api/sessions").json()] == [session_id]


def test_a_prompt_that_is_sent_as_the_user_is_theirs(gated, eve):
    python(gated, "ask", eve, text="From their e-mail", as_user=True)

    [session] = eve.get("/api/sessions").json()
    assert (session["title"], eve.history(session["id"])[0]) == (
        "From their e-mail",
        ("user", "From their e-mail"),
    )


@pytest.mark.parametrize("way", ["injection", "human mode"])
def test_what_a_user_writes_in_an_unlisted_session_is_listed_and_exported(gated, eve, way):
    session_id = python(gated, "ask", eve, text="Classify this")["session_id"]

    if way == "injection":
        eve.post("/api/chat/messages/inject", {"conversation_id": session_id, "content": "Mine"})
    else:
        eve.request("PATCH", f"/api/chat/conversations/{session_id}/mode", {"mode": "human"})
        eve.post("/api/v1/chat/help/pending", {"content": "Mine"})

    assert eve.history(session_id)[-1] == ("assistant", "Mine")
    assert [session["id"] for session in eve.get("/api/sessions").json()] == [session_id]
    assert "Mine" in str(python(gated, "export", eve)["sessions"])


def test_the_instruction_for_a_welcome_is_not_exported_as_the_users_message(gated, eve):
    assert Conversation(eve, "support").welcome().ok

    sessions = python(gated, "export", eve)["sessions"]
    assert [message["role"] for session in sessions for message in session["messages"]] == ["assistant"]
