"""OpenAI's API, through its official client wherever that can make the request."""

import json
import socket

import openai
import pytest

from tests.support.mock_model import Cut, Fail, OutOfRoom, Pause, Think, Tokens
from tests.support.scripted import script
from tests.support.shop import described

COMPLETIONS = "/v1/chat/completions"
HI = [{"role": "user", "content": "Hi"}]


def connect(url, key, **options):
    http = openai.DefaultHttpxClient(trust_env=False)
    return openai.OpenAI(base_url=f"{url}/v1", api_key=key, http_client=http, **options)


@pytest.fixture
def client(user):
    with connect(user.url, user.key) as client:
        yield client


def test_the_models_are_the_enabled_agents(client):
    names = {model.id for model in client.models.list()}
    assert {"support", "claude", "demo"} <= names
    assert "retired" not in names
    assert client.models.retrieve("support").object == "model"


def test_local_mode_takes_any_key(server):
    with connect(server.url, "unused") as client:
        assert (
            client.chat.completions.create(model="scripted", messages=HI).choices[0].message.content == "Hi"
        )


def test_the_official_client_streams_from_claude_code(client, model):
    model.reply(Think("Easy."), "It is ", "Ada.", Tokens(input=10, output=4, cached=30))
    messages = [
        {"role": "system", "content": "Be brief."},
        {"role": "user", "content": "My name is Ada."},
        {"role": "assistant", "content": "Noted."},
        {"role": "user", "content": "What is my name?"},
    ]
    options = {"stream": True, "stream_options": {"include_usage": True}}
    *chunks, last = client.chat.completions.create(model="claude", messages=messages, **options)

    assert [chunk.choices[0].delta.model_dump(exclude_none=True) for chunk in chunks] == [
        {"role": "assistant", "content": ""},
        {"reasoning_content": "Easy."},
        {"content": "It is "},
        {"content": "Ada."},
        {},
    ]
    assert [chunk.choices[0].finish_reason for chunk in chunks] == [None] * 4 + ["stop"]
    assert {(chunk.id, chunk.model, chunk.usage) for chunk in chunks} == {(last.id, "claude", None)}
    assert last.choices == []
    assert (last.usage.prompt_tokens, last.usage.completion_tokens, last.usage.total_tokens) == (40, 4, 44)
    assert last.usage.prompt_tokens_details.cached_tokens == 30
    assert all(message["content"] in model.requests[0].text for message in messages)


@pytest.mark.parametrize(("steps", "finish_reason"), [([], "stop"), ([OutOfRoom()], "length")])
def test_a_whole_completion_equals_a_streamed_one(client, model, steps, finish_reason):
    model.always("Hello ", "there.", Tokens(8, 2), *steps)
    whole = client.chat.completions.create(model="billing", messages=HI, temperature=0, max_tokens=9)
    openai.types.chat.ChatCompletion.model_validate(whole.to_dict(), strict=True)
    assert (whole.choices[0].message.content, whole.choices[0].finish_reason) == (
        "Hello there.",
        finish_reason,
    )
    assert (whole.model, whole.usage.total_tokens) == ("billing", 10)

    chunks = list(client.chat.completions.create(model="billing", messages=HI, stream=True))
    assert "".join(chunk.choices[0].delta.content or "" for chunk in chunks) == "Hello there."
    assert (chunks[-1].choices[0].finish_reason, chunks[-1].usage) == (finish_reason, whole.usage)


def test_the_requests_messages_are_the_whole_context_and_leave_no_session(user, client):
    client.chat.completions.create(model="scripted", messages=HI)
    messages = [
        {"role": "developer", "content": "Be brief."},
        {
            "role": "user",
            "content": [{"type": "text", "text": "a"}, {"type": "text", "text": "b"}],
            "name": "x",
        },
        {"role": "assistant", "content": None, "tool_calls": []},
        {"role": "assistant", "content": "c"},
        {"role": "user", "content": script(["describe"])},
    ]
    answer = client.chat.completions.create(model="scripted", messages=messages).choices[0].message.content
    assert described(answer) == [("system", "Be brief."), ("user", "a\nb"), ("assistant", "c")]
    assert user.get("/api/sessions").json() == []


def test_a_session_id_continues_a_stored_session_instead(shop, user):
    def complete(client, session_id, *texts):
        body = {"model": "scripted", "messages": [{"role": "user", "content": text} for text in texts]}
        return client.post(COMPLETIONS, body, headers={"X-Session-Id": session_id})

    session_id = user.turn("stored").session_id
    response = complete(user.elsewhere, session_id, "ignored", script(["describe"]))
    assert response.headers["X-Session-Id"] == session_id
    told = described(response.json()["choices"][0]["message"]["content"])
    assert told == [("user", "stored"), ("assistant", "stored")]
    assert complete(shop.user(), session_id, "Hi").status_code == 404

    complete(user, f"{session_id}-2", "seed", "new")
    assert user.history(f"{session_id}-2") == [("user", "seed"), ("user", "new"), ("assistant", "new")]
    assert complete(user, "no spaces", "Hi").status_code == 400


def hang_up(shop, user, pause, stream, headers=""):
    body = json.dumps({"model": "billing", "messages": HI, "stream": stream})
    head = f"Host: localhost\r\nAuthorization: Bearer {user.key}\r\nContent-Length: {len(body)}\r\n{headers}"
    with socket.create_connection(("127.0.0.1", shop.server.port)) as connection:
        connection.sendall(f"POST {COMPLETIONS} HTTP/1.1\r\n{head}\r\n{body}".encode())
        pause.wait_until_reached()


@pytest.mark.parametrize("stream", [False, True])
def test_hanging_up_cancels_the_turn(shop, user, model, stream):
    model.reply("One", pause := Pause())
    hang_up(shop, user, pause, stream)
    assert model.requests[0].hung_up.wait(10)
    user.wait_until_idle()


@pytest.mark.parametrize("stream", [False, True])
def test_a_stored_sessions_turn_outlives_its_client(shop, user, model, stream):
    model.reply("One", pause := Pause(1.5), " two")
    hang_up(shop, user, pause, stream, f"X-Session-Id: kept-{stream}\r\n")
    user.wait_until_idle()
    assert user.history(f"kept-{stream}")[-1] == ("assistant", "One two")


def test_a_failed_turn_raises_and_is_not_run_again(client, model):
    model.reply(Fail(400, "no such model"))
    with pytest.raises(openai.InternalServerError, match="no such model") as raised:
        client.chat.completions.create(model="billing", messages=HI)
    assert (raised.value.status_code, raised.value.type, len(model.requests)) == (502, "server_error", 1)

    model.reply("Half", Cut())
    with pytest.raises(openai.APIError) as raised:
        list(client.chat.completions.create(model="billing", messages=HI, stream=True))
    assert raised.value.code == "agent_error"


AUDIO = {"type": "input_audio", "input_audio": {"data": "AA==", "format": "wav"}}


@pytest.mark.parametrize(
    ("fields", "param", "named"),
    [
        ({"tools": [{"type": "function", "function": {"name": "f"}}]}, "tools", "own tools"),
        ({"functions": [{"name": "f"}]}, "functions", "own tools"),
        ({"n": 2}, "n", "one answer"),
        ({"response_format": {"type": "json_object"}}, "response_format", "free text"),
        ({"modalities": ["text", "audio"]}, "modalities", "in text"),
        ({"stop": ["\n"]}, "stop", "ends"),
        ({"logprobs": True}, "logprobs", "report"),
        ({"messages": [{"role": "user", "content": [AUDIO]}]}, "messages.0.content", "input_audio"),
        ({"messages": [{"role": "tool", "content": "a"}, *HI]}, "messages.0.role", "'user'"),
        (
            {"messages": [{"role": "assistant", "tool_calls": [{}]}, *HI]},
            "messages.0.tool_calls",
            "own tools",
        ),
        ({"messages": [*HI, {"role": "assistant", "content": "a"}]}, "messages", "last message"),
        ({"messages": [{"role": "user", "content": " "}]}, "messages", "empty"),
        ({"messages": []}, "messages", "at least 1"),
        ({"messages": HI * 4097}, "messages", "at most 4096"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_honoured_is_refused_by_name(user, fields, param, named):
    response = user.post(COMPLETIONS, {"model": "scripted", "messages": HI} | fields)
    error = response.json()["error"]
    assert (response.status_code, error["type"], error["param"]) == (400, "invalid_request_error", param)
    assert named in error["message"]


def test_parameters_that_change_nothing_are_taken(user):
    harmless = {"tools": [], "tool_choice": "none", "n": 1, "stop": [], "logprobs": False, "seed": None}
    formats = {"response_format": {"type": "text"}, "modalities": ["text"], "stream_options": None}
    assert user.post(COMPLETIONS, {"model": "scripted", "messages": HI * 4096, **harmless, **formats}).ok


def test_refusals_raise_the_clients_own_errors(shop, client):
    for name in ("gpt-4o", "retired"):
        with pytest.raises(openai.NotFoundError) as raised:
            client.chat.completions.create(model=name, messages=HI)
        assert (raised.value.code, raised.value.param) == ("model_not_found", "model")
    with (
        connect(shop.server.url, "sk-wrong") as stranger,
        pytest.raises(openai.AuthenticationError) as raised,
    ):
        stranger.models.list()
    assert raised.value.code == "invalid_api_key"
    with connect(shop.server.url, shop.user(rpm=1).key, max_retries=0) as limited:
        limited.chat.completions.create(model="scripted", messages=HI)
        with pytest.raises(openai.RateLimitError):
            limited.chat.completions.create(model="scripted", messages=HI)


@pytest.mark.parametrize("stream", [False, True])
def test_a_prompt_that_overflows_the_context_is_a_400_that_clients_know(client, stream):
    messages = [{"role": "user", "content": script(["overflow"])}]
    with pytest.raises(openai.BadRequestError, match="too long") as raised:
        client.chat.completions.create(model="scripted", messages=messages, stream=stream)
    assert raised.value.code == "context_length_exceeded"


def test_an_overflow_after_the_first_word_has_the_same_code_in_the_stream(client):
    messages = [{"role": "user", "content": script("So", ["overflow"])}]
    with pytest.raises(openai.APIError) as raised:
        list(client.chat.completions.create(model="scripted", messages=messages, stream=True))
    assert raised.value.code == "context_length_exceeded"


def test_the_responses_api_is_a_404_that_names_langchains_switch(client):
    with pytest.raises(openai.NotFoundError, match="use_responses_api=False"):
        client.responses.create(model="scripted", input="Hi")


def test_two_users_who_send_one_session_id_have_a_session_each(shop):
    users = {"mine": shop.user(), "yours": shop.user()}
    for text, user in [*users.items()] * 2:
        body = {"model": "scripted", "messages": [{"role": "user", "content": text}]}
        assert (
            user.post(COMPLETIONS, body, headers={"X-Session-Id": "chat-1"}).headers["X-Session-Id"]
            == "chat-1"
        )
    for text, user in users.items():
        assert [said for _, said in user.history("chat-1")] == [text] * 4
