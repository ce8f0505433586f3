"""Each model call of the real Claude Code is counted once, and the budget is checked before the next."""

import pytest

from tests.support.client import wait_for
from tests.support.mock_model import Call, Cut, OutOfRoom, Pause, Tokens
from turnwire import Refused
from turnwire.adapters import ToolCall, ToolResult, Turn, Usage
from turnwire.adapters.claude_code.translate import ClaudeTranslator
from turnwire.adapters.claude_code.usage import Meter
from turnwire.adapters.process.answer_text import AnswerText

#: After a reply that read this much, Claude Code compacts before it calls the model again.
FULL = 990_000


def delegate():
    return Call("Agent", {"description": "d", "prompt": "p", "subagent_type": "general-purpose"})


def used(outcome):
    return sum(outcome.of(Usage), Usage())


def within(tokens, chat):
    """The fields of a turn with a budget, which is enforced as the engine does it."""

    def check_budget(pending):
        if used(chat.last).tokens + pending >= tokens:
            chat.cancel()
            raise Refused("The budget is spent")

    return {"check_budget": check_budget}


def test_a_sub_agent_is_counted_once_in_a_new_a_warm_a_resumed_a_rewound_and_a_killed_process(real, model):
    runtime, chat = real("claude_code")

    def turn(**fields):
        model.reply(delegate(), Tokens(100, 10))
        model.reply(runtime.shell("true"), Tokens(20_000, 2_000))
        model.reply("report", Tokens(25_000, 3_000, cached=5_000))
        model.reply("done", Tokens(200, 20))
        return used(chat.say("go", **fields))

    usages, first = [turn()], chat.state
    usages.append(turn())
    chat.cool()
    usages += [turn(), turn(state=first, rewound=True)]
    chat.process.kill()
    chat.cool()
    usages.append(turn())

    assert [(each.input, each.output, each.cache_read) for each in usages] == [(45_300, 5_030, 5_000)] * 5
    assert usages[0].cost > 0
    assert [each.cost for each in usages] == pytest.approx([usages[0].cost] * 5)


@pytest.mark.usefixtures("no_asides")
@pytest.mark.parametrize("is_customer", [False, True])
def test_a_compaction_is_counted_before_the_answer_ends(real, model, tmp_path, is_customer):
    _, chat = real("claude_code", builtin_tools=not is_customer)
    fields = {"home": tmp_path / "own"} if is_customer else {}
    chat.say("one", **fields)
    model.reply("OK", Tokens(FULL, 10))
    chat.say("two", **fields)
    model.reply("<summary>Short.</summary>", Tokens(190_000, 4_000))
    model.reply(pause := Pause(), "done", Tokens(300, 30))

    running = chat.start("three", **fields)
    wait_for(lambda: used(chat.last).tokens >= 194_000)
    pause.wait_until_reached()
    pause.release()

    assert used(running.result()).tokens == 194_330
    assert used(chat.say("four", **fields)).tokens == 18


def test_totals_that_come_after_the_next_reply_has_begun_keep_the_compactions_output():
    translator = ClaudeTranslator(AnswerText(), Meter())
    message = {"id": "m", "usage": {"input_tokens": 300, "output_tokens": 1}}
    begun = {"type": "stream_event", "event": {"type": "message_start", "message": message}}
    totals = {"model_usage": {"a model": {"inputTokens": 190_000, "outputTokens": 4_000}}}

    counted = sum([*translator.translate(begun), *translator.reconcile(totals)], Usage())

    assert (counted.input, counted.output) == (190_000, 4_000)


@pytest.mark.parametrize("ending", ["stop", "crash"])
def test_a_turn_that_ends_inside_a_sub_agent_keeps_its_calls_and_the_next_does_not_repeat_them(
    real, model, ending
):
    runtime, chat = real("claude_code")
    chat.say("hi")
    process = chat.process
    model.reply(delegate(), Tokens(100, 10))
    model.reply(runtime.shell("true"), Tokens(20_000, 2_000))
    model.reply(runtime.shell("touch began; sleep 60"), Tokens(30_000, 3_000))

    running = chat.start("go")
    wait_for((chat.workspace / "began").exists)
    wait_for(lambda: used(chat.last).input == 50_100)
    chat.cancel() if ending == "stop" else process.kill()

    assert used(running.result()).input == 50_100
    assert used(chat.last).output >= 2_010
    assert used(chat.say("again")).tokens == 18


def test_the_call_that_a_web_search_makes_is_counted_before_the_next(real, model):
    _, chat = real("claude_code")
    model.reply(Call("WebSearch", {"query": "anything"}))
    model.reply("found", Tokens(9_000, 1_000))

    outcome = chat.say("go", **within(5_000, chat))

    assert (len(model.requests), used(outcome).tokens) == (2, 10_018)


def test_a_reply_that_broke_off_is_counted_beside_its_retry(real, model):
    _, chat = real("claude_code", env={"CLAUDE_CODE_MAX_RETRIES": "1"})
    model.reply("bro", Pause(0.3), Cut(), Tokens(5_000))
    model.reply("whole", Tokens(5_000))

    assert used(chat.say("hi")).input == 10_000


def test_a_stopped_reply_reports_its_input_and_leaves_its_output_to_the_estimate(real, model):
    _, chat = real("claude_code")
    model.reply("half", Pause(), Tokens(5_000))

    running = chat.start("hi")
    wait_for(lambda: chat.last.text)
    chat.cancel()

    assert (used(running.result()).input, used(chat.last).output) == (5_000, 0)


def test_a_sub_agent_that_loops_makes_no_call_once_the_budget_is_spent(real, model):
    runtime, chat = real("claude_code")
    model.reply(delegate())
    for _ in range(9):
        model.reply(runtime.shell("true"), Tokens(100, 900))

    outcome = chat.say("go", **within(2_500, chat))

    assert (len(model.requests), used(outcome).tokens) == (4, 3_018)


def test_no_call_follows_a_compaction_that_spent_the_budget(real, model):
    _, chat = real("claude_code")
    chat.say("one")
    model.reply("OK", Tokens(FULL, 10))
    chat.say("two")
    model.reply("<summary>Short.</summary>", Tokens(190_000, 4_000))

    outcome = chat.say("three", **within(100_000, chat))

    assert (len(model.requests), used(outcome).tokens) == (3, 194_000)


def test_a_cut_off_reply_that_spent_the_budget_is_not_carried_on(real, model):
    _, chat = real("claude_code")
    model.reply("long", OutOfRoom(), Tokens(100, 900))
    model.reply(Pause(20), "more")

    outcome = chat.say("go", **within(500, chat))

    assert (outcome.turn.cancel.requested, outcome.text) == (True, "long")


def test_the_last_call_may_pass_the_budget(real, model):
    runtime, chat = real("claude_code")
    model.reply(runtime.shell("true"))
    model.reply("done", Tokens(5_000))

    outcome = chat.say("go", **within(500, chat))

    assert (outcome.turn.cancel.requested, outcome.text) == (False, "done")


@pytest.mark.parametrize("is_customer", [False, True])
def test_a_turn_that_is_stopped_at_a_functions_result_leaves_no_session_that_denies_it(
    real, model, tmp_path, is_customer
):
    def refund() -> str:
        """Refund the order."""
        return "Refunded"

    runtime, chat = real("claude_code", tools=[refund], builtin_tools=not is_customer)
    home = tmp_path / "own" if is_customer else None
    turn, events = Turn(text="go", workspace=chat.workspace, home=home, approve=lambda permission: True), []
    model.reply(runtime.function("refund", {}))

    for event in chat.adapter.run(turn):
        events.append(event)
        if isinstance(event, ToolResult):
            turn.cancel.request()  # as the engine does when the budget is spent

    # With an empty state, the next turn is told of this one from the stored history.
    *shown, state = [event for event in events if not isinstance(event, Usage)]
    assert ([type(event) for event in shown], state.data) == ([ToolCall, ToolResult], {})
    assert len(model.requests) == 1
