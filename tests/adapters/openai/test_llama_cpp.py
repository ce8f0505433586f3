"""A real model behind a real server. Its template refuses roles that do not alternate, as many do."""

import pytest
import requests

from tests.contract.rig import Chat
from tests.support.files import pdf, png
from tests.support.llama import llama_server
from tests.support.mock_model import Call

pytestmark = pytest.mark.model

CONTEXT = 1024
STRICT_TEMPLATE = """
{%- set offset = 1 if messages[0].role == 'system' else 0 %}
{%- for message in messages %}
    {%- if loop.index0 >= offset and message.role != ['user', 'assistant'][(loop.index0 - offset) % 2] %}
        {{- raise_exception('Conversation roles must alternate') }}
    {%- endif %}
    {{- '<|im_start|>' + message.role + '\\n' + message.content + '<|im_end|>\\n' }}
{%- endfor %}
{%- if add_generation_prompt %}{{ '<|im_start|>assistant\\n' }}{% endif %}
"""


@pytest.fixture(scope="module")
def base_url(tmp_path_factory):
    folder = tmp_path_factory.mktemp("llama")
    (template := folder / "strict.jinja").write_text(STRICT_TEMPLATE.strip())
    with llama_server(folder, "--ctx-size", str(CONTEXT), "--chat-template-file", template) as url:
        yield url


@pytest.fixture
def chat(base_url, serve):
    agent = {"runtime": "openai", "base_url": base_url, "model": "smol", "system_prompt": "Answer briefly."}
    parameters = {"temperature": 0, "max_tokens": 10}
    return Chat(serve(agent_name="smol", agents={"smol": agent | {"parameters": parameters}}))


def answer(chat, prompt):
    stream = chat.start(prompt).finish()
    assert stream.last.event == "done", stream.last
    return stream.text


def prompt_tokens(chat):
    tokens = chat.server.messages(chat.session_id)[-1]["data"]["tokens"]
    return tokens["input"] + tokens["cache_read"]


def test_a_chat_is_answered_remembered_and_counted(chat):
    assert "Paris" in answer(chat, "What is the capital of France?")
    first = prompt_tokens(chat)
    assert "Rome" in answer(chat, "And of Italy?")
    assert 0 < first < prompt_tokens(chat)


def test_a_stop_before_the_first_word_does_not_break_a_strict_template(chat, base_url):
    user = {"role": "user", "content": "Count."}
    endpoint = f"{base_url}/chat/completions"
    assert "must alternate" in requests.post(endpoint, json={"messages": [user, user]}).text
    # The server has one slot, so the turn gets no word while this reply lasts.
    with requests.post(endpoint, json={"messages": [user], "stream": True, "ignore_eos": True}, stream=True):
        chat.stop(stopped := chat.start("Tell me a story."))

    assert stopped.text == ""
    assert "Paris" in answer(chat, "What is the capital of France?")


def test_an_answer_after_a_stop_is_no_imitation_of_a_stand_in(session, base_url):
    chat = session(base_url=base_url, parameters={"temperature": 0, "max_tokens": 12})
    chat.cancel.request()
    assert chat.say("Name a fruit.") == ""
    assert "fruit" in chat.say("Name a fruit.")


def test_a_handoff_is_answered_though_the_template_has_no_tool_role(session, model, base_url):
    smol = {"base_url": base_url, "parameters": {"temperature": 0, "max_tokens": 30}}
    chat = session({"smol": smol})
    model.reply(Call("transfer_to_smol", {}))
    assert "Paris" in chat.say("What is the capital of France?")


def test_a_chat_outgrows_the_context(chat):
    padding = "1 2 3 4 5 " * 25  # each digit and each space is a token
    for _ in range(5):
        assert answer(chat, f"{padding}Say hello.")
        assert len(padding) < prompt_tokens(chat) < CONTEXT

    assert "does not fit" in chat.fail(padding * 5)
    assert "Paris" in answer(chat, "What is the capital of France?")
    assert sum(role == "user" for role, _ in chat.history) == 7


@pytest.mark.parametrize(("name", "data"), [("a.png", png()), ("a.pdf", pdf())], ids=["image", "pdf"])
def test_a_file_that_the_model_cannot_take_fails_only_its_own_turn(chat, name, data):
    assert f"could not read {name}" in chat.fail("Look.", attachments=[chat.server.upload(name, data)])
    assert answer(chat, "Say hello.")
