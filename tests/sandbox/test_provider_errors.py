"""A sandbox learns what is wrong with its own request, and nothing about the operator's account."""

import json

import pytest

from tests.sandbox.rig import BODY, KEY, Shell, failure, script
from tests.support.mock_model import Fail, chunk
from tests.support.wire_server import CLOSE, whole

RATE_LIMIT = "Rate limit reached in organization org-acme: Limit 30000, Used 29000. Please try again in 1.5s."
OF_THE_ACCOUNT = [
    (429, RATE_LIMIT, "30000"),
    (401, "Incorrect API key provided: sk-proj-****acme.", "acme"),
    (403, "Project Acme does not have access to this model", "Acme"),
    (400, "Your credit balance is too low to access the API.", "credit"),
    (400, "Budget has been exceeded! Team=acme Current cost: 512.3", "512"),
    (500, "No deployment of acme-east is healthy", "acme"),
]


@pytest.mark.parametrize("path", ["/messages", "/responses", "/chat/completions"])
@pytest.mark.parametrize("before", [(), ("Some words",)], ids=["as the answer", "in the stream"])
def test_what_tells_of_the_account_goes_to_the_log_instead(relay, model, caplog, path, before):
    for status, message, detail in OF_THE_ACCOUNT:
        model.reply(*before, Fail(status, message))

        answer = relay.call(path)

        assert (answer.status_code, "error" in answer.text) == (200 if before else status, True)
        assert detail not in answer.text
    assert RATE_LIMIT in caplog.text


def test_an_agent_still_learns_when_to_try_again(relay, model):
    model.reply("a", Fail(429, RATE_LIMIT))

    failed = json.loads(relay.call("/responses").text.rpartition("data: ")[2])

    assert (failed["type"], failed["response"]["error"]["type"]) == ("response.failed", "rate_limit_error")
    assert "try again in 1.5s" in failed["response"]["error"]["message"]


def test_a_fault_in_the_request_is_told_without_the_names_around_it(relay, model):
    fault = "prompt is too long: 250000 tokens > 200000 maximum"
    names = f"org-acme, {KEY}, ops@acme.example, https://acme.example/v1, 10.1.2.3"
    error = {"message": f"{fault} ({names})", "code": "context_length_exceeded"}
    model.reply(Fail(400, body={"error": error, "user_id": "acme"}))

    answer = relay.call()

    assert answer.json()["error"]["message"] == f"{fault} ({', '.join(['[hidden]'] * 5)})"
    assert (answer.json()["error"]["code"], "acme" in answer.text) == ("context_length_exceeded", False)


@pytest.mark.parametrize(
    "body",
    [b'{"error": {"message": "acme"}}', b'{"choices": [{"error": {"message": "acme"}}]}', b"<h1>acme</h1>"],
)
def test_an_error_that_comes_as_a_200_is_withheld_too(relay_to, provider, body):
    relay = relay_to(provider.url)
    provider.reply(whole(body))

    assert ("acme" in relay.call().text, sum(usage.tokens for usage in relay.spent)) == (False, 0)


def test_a_key_that_arrives_in_two_reads_is_hidden(relay_to, provider):
    start, middle, end = chunk(text=KEY).data.partition(b"operators")
    provider.reply(b"HTTP/1.1 200 OK\r\n\r\n" + start, 0.05, middle + end, CLOSE)

    assert relay_to(provider.url).call().content == chunk(text="[hidden]").data


def test_a_turn_that_fails_names_the_cause_that_its_sandbox_was_not_told(serve_box, model):
    model.always(Fail(400, "acme is out of credit"))
    call = script(f"curl -s $ANTHROPIC_BASE_URL/v1/messages -d '{json.dumps(BODY)}'")

    stream = Shell(serve_box()).start(f"{call}\nsend(id=3, error={{'code': 1, 'message': 'It failed'}})")

    assert "acme is out of credit" in failure(stream)
    assert ("error" in stream.text, "acme" in stream.text) == (True, False)
