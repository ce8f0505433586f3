"""All that a model read and wrote counts, and a budget holds in the middle of a turn."""

import pytest

from tests.support import runtimes
from tests.support.client import wait_for
from tests.support.mock_model import Call, Pause, Tokens
from tests.support.scripted import script


@pytest.fixture
def shop(serve, model, tmp_path):
    def start(**settings):
        runtime = runtimes.openai(model, tmp_path)
        return serve(agent_name="shop", agents={"shop": runtime.table}, env=runtime.server_env, **settings)

    return start


def used(user):
    return user.get("/api/chat/usage").json()["day"]["tokens"]


def test_the_estimate_for_a_stopped_turn_covers_the_files_that_were_sent(shop, model):
    server, totals = shop(), [0]
    for attachments in [server.upload("log.txt", b"word " * 160_000)], []:
        model.reply("The whole answer.", Pause())
        stream = server.start("Read it", attachments=attachments, session_id="chat")
        stream.until("text-delta")
        server.cancel(stream.ids)
        stream.finish()
        totals.append(used(server))

        assert totals[-1] - totals[-2] == pytest.approx(len(model.requests[-1].text) / 4, rel=0.05)
    assert totals[-1] > 390_000


def test_the_estimate_counts_a_chinese_character_as_most_of_a_token(shop, model):
    server = shop()
    model.reply("退款" * 200, Pause())
    stream = server.start("订单" * 20_000)
    stream.until("text-delta")
    server.cancel(stream.ids)

    usage = stream.finish().last.data["usage"]
    assert (usage["input_tokens"], usage["output_tokens"]) == (pytest.approx(30_000, rel=0.01), 300)


def test_the_estimate_for_a_stopped_turn_covers_instructions_from_before_the_history_limit(shop, model):
    server = shop()
    model.reply("The whole answer.", Pause())
    later = [{"role": role, "content": "Hi"} for role in ("assistant", "user")] * 25
    opening = {"role": "system", "content": "word " * 100_000}
    body = {"model": "shop", "messages": [opening, *later], "stream": True}

    with server.post("/v1/chat/completions", body, stream=True) as response:
        next(line for line in response.iter_lines() if b"whole" in line)

    wait_for(lambda: used(server))
    assert used(server) == pytest.approx(125_000, rel=0.01)


def test_a_turn_stops_at_the_first_call_of_the_model_that_its_budget_does_not_cover(shop, model):
    server = shop(user_tokens_per_day=100_000)
    model.always(lambda request: [Call("manual", {}), Tokens(30_000, 10)])

    stream = server.turn("Go on and on")

    assert "(user_tokens_per_day)" in stream.last.data["error_message"]
    assert (len(model.requests), used(server)) == (4, 120_040)


def test_an_answer_that_spends_the_rest_of_the_budget_is_completed(shop, model):
    model.reply(Call("manual", {}), Tokens(90, 1))
    model.reply("Done.", Tokens(500, 1))

    assert shop(user_tokens_per_day=100).turn("Hi").last.event == "done"


def test_a_budget_holds_for_a_runtime_that_reports_nothing(serve):
    server = serve(user_tokens_per_day=100_000)
    step = [["event", "ToolCall", "a", "read", {}], ["result", "a", "x", 100_000]]

    stream = server.turn(script(*step * 19))

    assert "(user_tokens_per_day)" in stream.last.data["error_message"]
    assert 100_000 <= used(server) < 200_000


def test_customers_have_a_daily_budget_unless_it_is_turned_off(serve):
    agents = {"scripted": {"runtime": "scripted", "trusted": True}}
    for settings, status in ({}, 429), ({"user_tokens_per_day": 0}, 200):
        ada = serve(audience="customers", agents=agents, **settings).user(f"ada {status}")
        ada.turn(script(["event", "Usage", 5_000_000, 1]))

        assert ada.post("/api/chat/prompt", {"text": "More"}).status_code == status
