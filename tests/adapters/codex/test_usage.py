"""Every model call that Codex makes is counted once, and the budget is checked between them."""

import json

import pytest

from tests.support.chat_driver import put
from tests.support.mock_model import Call, OutOfRoom, Pause, Raw, Request, Tokens
from turnwire.adapters import Usage
from turnwire.adapters.contract import Refused

pytestmark = pytest.mark.agents


def tokens(outcome):
    return [usage.tokens for usage in outcome.of(Usage)]


def with_sub_agent(model, *child, fork=False):
    """The parent hands a task over and answers, in calls of 110 tokens. The child's replies are `child`."""
    model.reset()
    model.reply(
        Call("multi_agent_v1.spawn_agent", {"message": "task", "fork_context": fork}), Tokens(100, 10)
    )
    replies = iter(child)
    model.always(
        lambda request: next(replies) if "x-openai-subagent" in request.headers else ["ok", Tokens(100, 10)]
    )


def spending(chat, budget):
    def check_budget(pending):
        if sum(tokens(chat.last)) + pending > budget:
            raise Refused("spent")

    return {"check_budget": check_budget}


def test_a_sub_agent_is_counted_once_on_a_new_a_warm_a_resumed_and_a_forked_thread(real, model):
    runtime, chat = real("codex")
    states = []
    for thread in "new", "warm", "resumed", "forked":
        if thread in ("resumed", "forked"):
            chat.cool()
        if thread == "forked":
            chat.state = states[0]
        # It outlasts its parent's answer.
        steps = [Pause(0.2), runtime.shell("true"), Tokens(20_000, 1)], ["done", Tokens(30_000, 2, cached=7)]
        with_sub_agent(model, *steps, fork=thread != "new")

        outcome = chat.say("go")

        states.append(chat.state)
        assert sorted(tokens(outcome)) == [110] * (len(model.requests) - 2) + [20_001, 30_009]


@pytest.mark.parametrize("provider", ["mock", "OpenAI"])
def test_compaction_is_counted_whether_codex_or_its_provider_does_it(
    real, model, configure, monkeypatch, provider
):
    monkeypatch.setattr(Request, "is_aside", False)
    runtime, chat = real("codex")
    configure(runtime, "model_auto_compact_token_limit = 50000")
    path = runtime.home / ".codex/config.toml"
    put(path, path.read_text().replace('name = "mock"', f'name = "{provider}"'))
    item = {"type": "response.output_item.done", "item": {"type": "compaction", "encrypted_content": "x"}}
    summary = "summary" if provider == "mock" else Raw(b"data: %s\n\n" % json.dumps(item).encode())
    for size in 61_000, 62_000:
        model.reply(runtime.shell("true"), Tokens(60_000, 10))
        model.reply(summary, Tokens(size, 300))
        model.reply("done", Tokens(400, 4))

        assert tokens(chat.say("go")) == [60_010, size + 300, 404]
        chat.cool()


def test_an_answer_that_runs_out_of_room_is_counted(real, model):
    _, chat = real("codex")
    for _ in "new", "warm":
        model.reply("long", OutOfRoom(), Tokens(900, 99))

        assert tokens(chat.say("go")) == [999]


@pytest.mark.parametrize("tool", ["exec_command", "a_tool_that_shows_nothing"])
def test_a_sub_agent_is_stopped_once_the_budget_is_spent(real, model, tool):
    _, chat = real("codex")
    steps = ([Pause(0.1), Call(tool, {"cmd": "true", "login": False}), Tokens(1000, 0)] for _ in range(10))
    with_sub_agent(model, *steps, ["done"])

    with pytest.raises(Refused):
        chat.say("go", **spending(chat, 2500))

    assert 2500 < sum(tokens(chat.last)) < 4500


def test_the_budget_is_not_checked_after_the_last_model_call(real, model):
    _, chat = real("codex")
    with_sub_agent(model, [Pause(0.3), "done", Tokens(5000, 0)])
    assert sum(tokens(chat.say("go", **spending(chat, 1000)))) > 5000

    model.reply("done", Tokens(5000, 0))
    assert chat.say("go", **spending(chat, 1000)).text == "done"
