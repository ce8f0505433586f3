"""The relay takes only model calls, adds the key, and counts what they cost."""

import json
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest
import requests

from tests.sandbox.ports import exchange
from tests.sandbox.rig import BODY, KEY
from tests.support.client import wait_for
from tests.support.mock_model import Cut, Fail, Pause, Tokens, chunk
from tests.support.wire_server import CLOSE, WireServer, unused_url, whole
from turnwire.adapters import Usage
from turnwire.adapters.contract import Refused
from turnwire.adapters.process.sandbox.relay import MAX_CALLS

PATHS = ("/messages", "/responses", "/chat/completions")


@pytest.mark.parametrize("path", PATHS)
def test_a_call_gets_the_key_streams_as_it_is_written_and_is_counted(relay, model, path):
    model.reply("first", pause := Pause(), "second", Tokens(input=30, output=40, cached=50))

    lines = relay.call(path, stream=True).iter_lines()
    next(line for line in lines if b"first" in line)
    pause.release()

    assert b"second" in b"".join(lines)
    assert model.requests[0].headers["authorization"] == f"Bearer {KEY}"
    assert model.requests[0].body == BODY | ({"store": False} if path == "/responses" else {})
    assert relay.spent == [Usage(input=30, output=40, cache_read=50)]


@pytest.mark.parametrize("path", PATHS[:2])
def test_an_answer_that_is_not_streamed_is_counted_too(relay, model, path):
    model.reply("whole", Tokens(input=30, output=40))

    assert "whole" in relay.call(path, json=BODY | {"stream": False}).text
    assert relay.spent == [Usage(input=30, output=40)]


@pytest.mark.parametrize("kind", ["application/json", "text/plain"])
def test_a_whole_answer_is_counted_whatever_its_label(relay_to, provider, kind):
    relay = relay_to(provider.url)
    usage = {"prompt_tokens": 95, "completion_tokens": 5, "total_tokens": 1000}
    provider.reply(whole(json.dumps({"usage": usage}).encode(), kind=kind))

    assert relay.call("/chat/completions", json={}).json() == {"usage": usage}
    assert relay.spent == [Usage(input=95, output=905, reasoning=900)]


def test_part_of_a_whole_answer_is_estimated_by_its_size(relay_to, provider):
    relay = relay_to(provider.url)
    provider.reply(whole(b'{"text":' + b" " * 100)[:-68], CLOSE)

    assert relay.call(data=b"{}".ljust(400)).status_code == 502
    assert relay.spent == [Usage(100, 10, estimated=True)]


def test_anthropics_iterations_count_their_sum(relay_to, provider):
    relay = relay_to(provider.url)
    last = {"input_tokens": 23_000, "output_tokens": 1000}
    compaction = {"type": "compaction", "input_tokens": 180_000, "output_tokens": 3500}
    usage = last | {"iterations": [compaction, {"type": "message", **last}]}
    provider.reply(whole(chunk(type="message_delta", usage=usage).data, kind="text/event-stream"))

    relay.call()

    assert relay.spent == [Usage(input=203_000, output=4500)]


@pytest.mark.parametrize("options", [{}, {"stream_options": {"include_usage": False}}])
def test_a_stream_is_counted_even_if_its_caller_wants_no_count(relay, model, options):
    model.reply("short", Tokens(input=30, output=4000))

    text = relay.call("/chat/completions", json={"stream": True, **options}).text

    assert relay.spent == [Usage(input=30, output=4000)]
    assert ("short" in text, "[DONE]" in text, "usage" in text) == (True, True, False)


def test_a_provider_that_refuses_to_count_a_stream_is_not_asked_to(relay_to, model):
    relay = relay_to(model.url, takes_stream_options=False)

    relay.call("/chat/completions", json={"stream": True})

    assert (model.requests[0].body, relay.spent[0].estimated) == ({"stream": True}, True)


def test_a_caller_that_does_not_wait_for_a_whole_answer_pays_for_all_of_it(relay, model):
    model.reply(pause := Pause(0.3), "long", Tokens(input=30, output=4000))
    body = json.dumps(BODY | {"stream": False}).encode()
    with socket.create_connection(("127.0.0.1", relay.port)) as client:
        client.sendall(b"POST /p/messages HTTP/1.1\r\ncontent-length: %d\r\n\r\n%b" % (len(body), body))
        pause.wait_until_reached()

    assert wait_for(lambda: relay.spent) == [Usage(input=30, output=4000)]


def test_a_call_gets_one_answer_so_that_it_cannot_pass_the_budget_many_times_over(relay, model):
    assert relay.call("/chat/completions", json=BODY | {"n": 128}).status_code == 400
    assert relay.call("/chat/completions", json=BODY | {"n": 1}).status_code == 200


def test_a_tls_provider_is_verified_and_its_connection_is_kept(
    relay_to, tls_server, certificate, monkeypatch
):
    assert relay_to(f"{tls_server.url}/untrusted").call().status_code == 502
    assert tls_server.requests == []

    monkeypatch.setenv("SSL_CERT_FILE", str(certificate))
    relay = relay_to(tls_server.url)
    for _ in range(2):
        tls_server.reply(whole(b'{"usage": {"input_tokens": 3}}'))
        assert relay.call("/messages?beta=true").json() == {"usage": {"input_tokens": 3}}

    [(line, headers, _), _] = tls_server.requests
    assert (line, headers["Authorization"]) == ("POST /v1/messages?beta=true HTTP/1.1", f"Bearer {KEY}")
    assert (tls_server.connections, relay.spent) == (1, [Usage(input=3)] * 2)


def test_nothing_but_a_model_call_reaches_the_provider(relay_to):
    with WireServer() as provider:
        relay = relay_to(provider.url)
        targets = [
            "/p/files",
            "/p/messages/batches",
            "/p/messages/../files",
            "/p/messages?key=1",
            "/q/messages",
        ]
        lines = [f"POST {target}" for target in (*targets, "http://elsewhere.example/p/messages")]
        for line in (*lines, "GET /p/messages", "DELETE /p/responses", "CONNECT elsewhere.example:443"):
            assert exchange(relay.port, f"{line} HTTP/1.1\r\n\r\n".encode()).startswith(b"HTTP/1.1 404"), line
        for body in '{"background": true}', '{"\\u0062ackground": 1}', "[]":
            assert relay.call("/responses", data=body).status_code == 400
        assert "max_line_bytes" in relay.call(data=b" " * 2_000_000).text
        assert exchange(relay.port, b"\x16\x03\x01\r\n\r\n").startswith(b"HTTP/1.1 400")
        assert exchange(relay.port, b"GET /" + b"a" * 200_000).startswith(b"HTTP/1.1 431")

        assert (provider.connections, relay.spent) == (0, [])


def test_headers_that_choose_or_describe_the_account_pass_neither_way(relay_to):
    with WireServer() as provider:
        relay = relay_to(provider.url)
        head = b"HTTP/1.1 401 X\r\nRetry-After: 3\r\nOpenAI-Organization: acme\r\nContent-Length: %d\r\n\r\n"
        provider.reply(head % len(body := f"Bad key {KEY}.".encode()) + body)
        theirs = {"Authorization": "a", "x-api-key": "b", "OpenAI-Project": "c", "x-portkey-custom-host": "d"}

        answer = relay.call(
            headers=theirs | {"anthropic-beta": "e", "User-Agent": "f"}, data=iter([b"{", b"}"])
        )

        [(_, headers, body)] = provider.requests
        assert [headers.get_all(name) for name in theirs] == [[f"Bearer {KEY}"], None, None, None]
        assert (headers["anthropic-beta"], headers.get_all("User-Agent"), body) == ("e", ["f"], b"{}")
        assert (answer.status_code, KEY in answer.text) == (401, False)
        assert (answer.headers["Retry-After"], "OpenAI-Organization" in answer.headers) == ("3", False)


def test_a_key_that_is_quoted_in_the_middle_of_an_answer_is_hidden(relay, model):
    model.reply("a", f"Bad key {KEY}.")

    assert "Bad key [hidden]." in relay.call().text


def test_a_call_that_the_provider_did_not_serve_costs_nothing(relay, relay_to, model, caplog):
    model.reply(Fail(429))
    assert relay.call().status_code == 429
    unreachable = relay_to(url := unused_url())
    answer = unreachable.call()

    assert (answer.status_code, url in answer.text, "cannot be reached" in caplog.text) == (502, False, True)
    assert relay.spent == unreachable.spent == []


def test_the_end_of_the_turn_cuts_calls_off_charges_for_them_and_refuses_more(relay, model):
    model.reply("x" * 400, Pause())
    lines = relay.call("/responses", stream=True).iter_lines()
    next(line for line in lines if b"xxx" in line)

    relay.end_turn()

    assert relay.spent == [Usage(input=len(json.dumps(BODY)) // 4, output=100, estimated=True)]
    with pytest.raises(requests.exceptions.ChunkedEncodingError):
        list(lines)
    assert model.requests[0].hung_up.wait(30)
    assert (relay.call().status_code, len(model.requests), len(relay.spent)) == (403, 1, 1)


def test_a_caller_that_hangs_up_ends_the_call_and_still_pays(relay, model):
    model.reply("x" * 400, Pause(), Tokens(input=30))
    with relay.call(stream=True) as answer:
        next(line for line in answer.iter_lines() if b"xxx" in line)

    assert model.requests[0].hung_up.wait(30)
    assert wait_for(lambda: relay.spent) == [Usage(input=30, output=100, estimated=True)]


def test_an_answer_that_breaks_off_does_not_look_complete(relay, model):
    model.reply("partial", Cut())

    with pytest.raises(requests.exceptions.ChunkedEncodingError):
        relay.call()


def test_running_calls_count_against_the_budget_and_only_so_many_run_at_once(relay_to, model):
    pending = []
    relay = relay_to(model.url, check_budget=pending.append)
    model.always(pause := Pause(), Tokens(input=1000))
    with ThreadPoolExecutor(MAX_CALLS + 1) as pool:
        first = relay.call(stream=True)
        next(lines := first.iter_lines())
        calls = [pool.submit(relay.call) for _ in range(MAX_CALLS)]
        wait_for(lambda: len(model.requests) == MAX_CALLS)
        assert (len(pending), pending[:2]) == (MAX_CALLS, [0, 1000])
        pause.release()

        assert [call.result().status_code for call in calls] == [200] * MAX_CALLS
        list(lines)


def test_a_spent_budget_refuses_the_call(relay_to, model):
    def refuse(pending):
        raise Refused

    assert (relay_to(model.url, check_budget=refuse).call().status_code, model.requests) == (403, [])


def test_callers_that_send_nothing_hold_up_nobody(relay):
    with ExitStack() as stack:
        for _ in range(2 * MAX_CALLS):
            stack.enter_context(socket.create_connection(("127.0.0.1", relay.port)))

        assert relay.call().ok
