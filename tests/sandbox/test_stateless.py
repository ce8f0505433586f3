"""A sandbox leaves nothing with the provider, and reads nothing that the operator's account stores there."""

import gzip
import json

import pytest

from tests.support.wire_server import whole


def said(part):
    return {"messages": [{"role": "user", "content": [part]}]}


def given(item):
    return {"input": [item]}


STORED_IMAGE = {"type": "image", "source": {"type": "file", "file_id": "file_1"}}
CODE = {"type": "code_execution_20250825", "name": "code_execution"}
#: For each path, calls that use the provider's storage, and the word that their refusal must name.
REFUSED = {
    "/responses": [
        ({"previous_response_id": "resp_1"}, "previous_response_id"),
        ({"Previous_Response_Id": "resp_1"}, "previous_response_id"),
        ({"extra_body": {"previous_response_id": "resp_1"}}, "previous_response_id"),
        ({"conversation": {"id": "conv_1"}}, "conversation"),
        ({"conversation": "c" * 5000}, "conversation"),
        ({"background": True}, "background"),
        ({"prompt": {"id": "pmpt_1"}}, "prompt"),
        (given({"type": "item_reference", "id": "msg_1"}), "item_reference"),
        (given({"id": "msg_1"}), "item_reference"),
        (given({"type": None, "id": "msg_1"}), "item_reference"),
        (given({"type": "image_generation_call", "id": "ig_1"}), "image_generation_call"),
        (given({"role": "user", "content": [{"type": "input_file", "file_id": "file-1"}]}), "file_id"),
        (given({"type": "function_call_output", "output": [{"file_id": "file-1"}]}), "file_id"),
        (given({"type": "additional_tools", "tools": [{"type": "file_search"}]}), "file_search"),
        (given({"type": "configuration_update", "tools": {"add": [{"type": "mcp"}]}}), "mcp"),
        ({"tools": [{"type": "file_search", "vector_store_ids": ["vs_1"]}]}, "file_search"),
        ({"tools": [{"type": "code_interpreter", "container": {"type": "auto"}}]}, "code_interpreter"),
        ({"tools": [{"type": "shell", "environment": {"type": "container_auto"}}]}, "container_auto"),
        ({"tools": [{"type": "next_years_memory"}]}, "next_years_memory"),
    ],
    "/responses/compact": [({"previous_response_id": "resp_1"}, "previous_response_id")],
    "/chat/completions": [
        (said({"type": "file", "file": {"file_id": "file-1"}}), "file_id"),
        ({"messages": [{"role": "assistant", "audio": {"id": "audio_1"}}]}, "audio"),
        ({"audio": {"voice": "alloy"}}, "audio"),
        ({"data_sources": [{"type": "azure_search"}]}, "data_sources"),
        ({"extra_body": {"google": {"cached_content": "cachedContents/1"}}}, "cached_content"),
    ],
    "/messages": [
        ({"container": "container_1"}, "container"),
        ({"thread": {"type": "create"}}, "thread"),
        ({"mcp_servers": [{"type": "url"}]}, "mcp_servers"),
        ({"tools": [CODE]}, "code_execution"),
        (said({"type": "tool_addition", "tool": {"definition": CODE}}), "code_execution"),
        (said({"type": "tool_result", "content": [STORED_IMAGE]}), "file_id"),
        (said({"type": "container_upload", "file_id": "file_1"}), "container_upload"),
    ],
    "/messages/count_tokens": [(said(STORED_IMAGE), "file_id")],
}


@pytest.fixture
def forwarded(relay_to, provider):
    """Gives the bytes that reach the provider for a body."""
    relay = relay_to(provider.url)

    def call(path, body):
        provider.reply(whole(b"{}"))
        answer = relay.call(path, data=body if isinstance(body, bytes) else json.dumps(body))
        assert answer.ok, answer.text
        return provider.requests[-1][2]

    return call


@pytest.mark.parametrize("path", REFUSED)
def test_a_call_that_uses_the_providers_storage_is_refused_by_name(relay_to, provider, path):
    relay = relay_to(provider.url)
    for body, cause in REFUSED[path]:
        provider.reply(whole(b"{}"))
        answer = relay.call(path, json=body)
        assert (answer.status_code, cause in answer.text) == (400, True), body

    assert (provider.connections, relay.spent) == (0, [])


@pytest.mark.parametrize(
    "body",
    [
        b"{}",
        b'{"store": true}',
        b'{"store": null, "previous_response_id": null, "background": false}',
        b'{"store": true, "store": false}',
        b'{"store": false, "\\u0073tore": true, "STORE": true}',
        b'{"conversation": "conv_1", "conversation": null}',
    ],
)
def test_storing_is_turned_off_however_it_is_asked_for(forwarded, body):
    assert forwarded("/responses", body) == b'{"store":false}'
    # Chat completions store nothing unless they are asked to, and Gemini's refuse even the field.
    assert forwarded("/chat/completions", body) == b"{}"


def test_a_body_that_cannot_be_checked_is_refused(relay_to, provider):
    relay, body = relay_to(provider.url), b'{"store": true}'
    provider.replies += [[whole(b"{}")]] * 6

    packed = relay.call("/chat/completions", data=gzip.compress(body), headers={"Content-Encoding": "gzip"})
    assert (packed.status_code, "compressed" in packed.text) == (415, True)
    nested = b'{"a":' * 500 + b"1" + b"}" * 500
    for other in gzip.compress(body), body.decode().encode("utf-16"), b"{}" + body, nested, b'{"a": "b':
        assert relay.call("/chat/completions", data=other).status_code == 400
    assert provider.connections == 0


def test_reasoning_that_the_provider_would_look_up_loses_its_id(forwarded):
    bare = {"type": "reasoning", "summary": []}
    complete = bare | {"id": "rs_2", "encrypted_content": "gAAA"}

    sent = forwarded("/responses", {"input": [bare | {"id": "rs_1"}, complete]})

    assert json.loads(sent)["input"] == [bare, complete]


def test_the_same_words_pass_in_a_tools_schema_and_arguments(forwarded):
    words = {"file_id": "1", "store": True, "type": "item_reference", "tools": [{"type": "mcp"}]}
    body = said({"type": "tool_use", "id": "1", "input": words | {"order": 2400000000000000123}})
    body["tools"] = [{"name": "t", "input_schema": {"properties": words}}, {"type": "web_search_20250305"}]

    assert json.loads(forwarded("/messages", body)) == body
