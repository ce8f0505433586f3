"""Whatever calls the model from a sandbox, its user pays, and cannot call it past their budget."""

import json

from tests.sandbox.rig import KEY, Shell, script
from tests.support.client import wait_for
from tests.support.mock_model import Pause, Tokens

BODY = json.dumps({"stream": True, "tools": [{"name": "t"}]})
CALL = f"curl -s -o /dev/null -w '%{{http_code}} ' $ANTHROPIC_BASE_URL/v1/messages -d '{BODY}'"


def used(client):
    return client.get("/api/chat/usage").json()["day"]["tokens"]


def test_a_tools_calls_are_counted_and_the_agents_own_report_is_not(serve_box, model, runner):
    server = serve_box(runner)
    model.always("OK", Tokens(input=100, output=10))
    claim = "send(id=3, result={'stopReason': 'end_turn', 'usage': {'inputTokens': 1, 'outputTokens': 1}})"

    stream = Shell(server).start(f"{script(f'{CALL}; {CALL}')}\n{claim}").finish()

    assert stream.text.startswith("200 200")
    assert [request.headers["x-api-key"] for request in model.requests] == [KEY, KEY]
    assert (stream.last.data["usage"]["input_tokens"], used(server)) == (200, 220)


def test_a_process_that_outlasts_its_turn_cannot_call_the_model(serve_box, model):
    server = serve_box()
    workspace = server.sandbox_of() / "workspace"
    Shell(server)(f"(until [ -e go ]; do sleep 0.01; done; {CALL} > a; mv a status) > /dev/null 2>&1 &")

    (workspace / "go").touch()

    wait_for((workspace / "status").exists)
    assert ((workspace / "status").read_text(), model.requests) == ("403 ", [])


def test_a_loop_of_calls_ends_the_turn_at_the_budget_and_a_customer_is_told_why(serve_box, model):
    server = serve_box(
        audience="customers",
        user_tokens_per_day=250,
        agents={"scripted": {"runtime": "scripted", "enabled": False}},
    )
    ada, grace = server.user("ada"), server.user("grace")
    model.always("OK", Tokens(input=100, output=10))

    stream = Shell(ada).start(script(f"for _ in $(seq 50); do {CALL}; done")).finish()

    assert stream.last.data["error_message"] == "You have used this day's 250 tokens (user_tokens_per_day)"
    assert (len(model.requests), used(ada)) == (3, 330)
    assert Shell(grace)(CALL) == "200"


def test_a_users_running_turns_share_the_budget_across_servers(serve_box, model, database_url):
    first, second = (serve_box(user_tokens_per_day=100, database_url=database_url) for _ in range(2))
    model.always("OK", Tokens(input=100, output=10))
    with Shell(first).start(f"{script(CALL)}\ntime.sleep(300)") as running:
        running.until("text-delta")

        refused = Shell(second).start(script(CALL)).finish()

    assert "user_tokens_per_day" in refused.last.data["error_message"]
    assert len(model.requests) == 1


def test_a_stopped_turn_pays_once_for_the_call_that_was_cut_off(serve_box, model):
    server = serve_box()
    model.reply(pause := Pause(), Tokens(input=100))
    stream = Shell(server).start(f"say('some words of its own')\n{script(CALL)}")
    pause.wait_until_reached()

    server.cancel(stream.ids)

    assert stream.finish().last.data["finish_reason"] == "cancelled"
    assert model.requests[0].hung_up.wait(30)
    assert used(server) == 100
