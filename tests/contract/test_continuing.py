"""With `on_interrupt = "continue"`, a turn outlives its worker on every runtime that can."""

import shutil

import pytest

from tests.contract.rig import read_until
from tests.support.client import wait_for
from tests.support.continuing import follow, parked
from tests.support.files import png
from tests.support.mock_model import Call, Pause, Tokens
from tests.support.server import alive

pytestmark = pytest.mark.needs("can_continue")

PROMPT = "Count the sheep"
COUNT = "echo x >> runs && expr 1200 + 34"


@pytest.fixture
def continuing(chat_with):
    def make(settings=None, **server_settings):
        return chat_with({"on_interrupt": "continue", **(settings or {})}, **server_settings)

    return make


def start(chat, text, **fields):
    with chat.start(text, **fields) as stream:
        return follow(chat.server, stream.ids)


def runs(chat, name="runs"):
    path = chat.workspace / name
    return len(path.read_text().split()) if path.exists() else 0


def crash(chat):
    chat.server.kill()
    chat.server.launch()


@pytest.mark.one_sandbox
def test_a_first_turn_goes_on_after_a_kill_and_repeats_neither_text_nor_tool(rig, continuing, model):
    chat = continuing()
    model.reply("Let me look.", rig.runtime.shell(COUNT))
    model.reply("There are twel", Pause())
    model.reply("ve hundred.")
    stream = start(chat, PROMPT, execution_mode="autonomous")
    read_until(stream, "Let me look.\n\nThere are twel")

    crash(chat)

    answer = "Let me look.\n\nThere are twelve hundred."
    assert (stream.finish().last.event, stream.text) == ("done", answer)
    assert stream.data("resumed") == [{"reason": "crash"}]
    assert (runs(chat), stream.events.count("tool-call")) == (1, 1)
    assert chat.history == [("user", PROMPT), ("assistant", answer)]
    assert rig.told(PROMPT) == [1]
    assert all(rig.told("There are twel", "1234"))

    chat.say("And the goats?")
    assert rig.told(PROMPT, "ve hundred.") == [1, 1]


@pytest.mark.one_sandbox
def test_an_answer_that_was_whole_when_its_worker_was_killed_needs_no_more_words(continuing, model):
    chat = continuing()
    model.reply("There are twelve.", Pause())
    stream = start(chat, PROMPT)
    read_until(stream, "There are twelve.")
    model.always(lambda request: [""])

    crash(chat)

    assert (stream.finish().last.event, stream.text) == ("done", "There are twelve.")


@pytest.mark.unsandboxed
def test_the_model_still_has_the_prompts_image_once_after_a_kill(rig, continuing, model):
    chat = continuing()
    model.reply(rig.runtime.shell(COUNT))
    model.reply("So", Pause())
    sheep = chat.server.upload("sheep.png", png())
    stream = start(chat, PROMPT, attachments=[sheep], execution_mode="autonomous")
    read_until(stream, "So")

    crash(chat)

    assert (stream.finish().last.event, model.requests[-1].files) == ("done", [png()])


@pytest.mark.needs("spawns_process")
def test_the_runtimes_own_session_is_resumed_even_in_a_first_turn(rig, continuing, model):
    chat = continuing()
    model.reply(rig.runtime.shell("seq 1000 2500"))  # more than a transcript keeps of one result
    model.reply("So", Pause())
    stream = start(chat, PROMPT, execution_mode="autonomous")
    read_until(stream, "So")

    chat.server.restart() if rig.is_sandboxed else crash(chat)  # a sandbox may die before it has saved

    assert stream.finish().last.event == "done"
    assert "2499" in model.requests[-1].text


@pytest.mark.needs("spawns_process")
@pytest.mark.one_sandbox
def test_a_node_that_lacks_the_runtimes_session_tells_it_everything(rig, continuing, model):
    chat = continuing()
    chat.say("My name is Ann")
    model.reply("Let me look.", rig.runtime.shell(COUNT))
    model.reply("So", Pause())
    stream = start(chat, PROMPT, execution_mode="autonomous")
    read_until(stream, "Let me look.\n\nSo")
    [agent] = chat.processes
    chat.server.kill()
    for process in [agent, *agent.children(recursive=True)] if alive(agent) else []:
        process.kill()
    home = chat.server.sandbox_of() / "homes" / rig.runtime.name if rig.is_sandboxed else rig.runtime.home
    for sessions in ".claude/projects", ".codex/sessions", ".local/share/opencode":
        shutil.rmtree(home / sessions, ignore_errors=True)

    chat.server.launch()

    assert (stream.finish().last.event, stream.text) == ("done", "Let me look.\n\nSoOK")
    assert rig.told("My name is Ann", PROMPT, "Let me look.", "1234") == [1, 1, 1, 1]


@pytest.mark.one_sandbox
def test_a_later_turn_that_is_killed_before_any_output_is_answered_once(rig, continuing, model):
    chat = continuing()
    chat.say("My name is Ann")
    model.reply(silence := Pause())
    stream = start(chat, PROMPT)
    silence.wait_until_reached()

    crash(chat)

    assert (stream.finish().last.event, stream.text) == ("done", "OK")
    assert rig.told("My name is Ann") == [1]
    assert PROMPT in model.requests[-1].text


def test_a_call_that_was_cut_off_fails_and_its_process_is_gone_before_the_next_begins(rig, continuing, model):
    chat = continuing()
    model.reply(rig.runtime.shell("echo x >> runs && sleep 20"))
    stream = start(chat, PROMPT, execution_mode="autonomous")
    wait_for(lambda: runs(chat))
    old = [each for agent in chat.processes for each in (agent, *agent.children(recursive=True))]
    # The old agent may see its tool end just before it ends itself, and so take a reply that was queued.
    model.always(lambda request: [f"{sum(map(alive, old))} left"])

    chat.server.kill()
    for process in [] if rig.can("spawns_process") else old:  # what a function starts is the operator's
        process.kill()
    chat.server.launch()

    [call], [error] = stream.finish().data("tool-call"), stream.data("tool-error")
    assert (error["call_id"], "may have run" in error["output"]) == (call["call_id"], True)
    assert "may have run" in model.requests[-1].text
    assert (stream.last.event, stream.text, runs(chat)) == ("done", "0 left", 1)


@pytest.mark.one_sandbox
def test_a_deploy_hands_over_between_calls_and_usage_adds_up(rig, continuing, model):
    chat = continuing(drain_seconds=60, max_resumes=0)
    command = f"echo x >> began && while [ ! -e go ]; do sleep 0.1; done; {COUNT}"
    model.reply("Let me look.", rig.runtime.shell(command), Tokens(100, 10))
    model.always(Pause())
    stream = start(chat, PROMPT, execution_mode="autonomous")
    wait_for(lambda: runs(chat, "began"))

    chat.server.process.terminate()
    wait_for(lambda: "draining" in chat.server.log)
    (chat.workspace / "go").touch()
    chat.server.wait(20)
    model.always("Done.", Tokens(1000, 20))
    chat.server.launch()

    assert (stream.finish().last.event, stream.text) == ("done", "Let me look.\n\nDone.")
    assert stream.data("resumed") == [{"reason": "deploy"}]
    assert (runs(chat), stream.data("tool-error")) == (1, [])
    assert "1234" in stream.data("tool-result")[0]["output"]
    assert "1234" in model.requests[-1].text
    usage = stream.last.data["usage"]
    if usage.get("estimated"):  # not every runtime counts a turn that it did not finish
        assert usage["input_tokens"] > 1000
        assert usage["output_tokens"] > 20
    else:
        assert (usage["input_tokens"], usage["output_tokens"]) == (1100, 30)


def test_a_parked_turn_has_no_process_and_its_yes_runs_the_call_after_a_restart(rig, continuing, model):
    chat = continuing(park_seconds=0.3)
    model.reply("Let me look.", rig.runtime.shell(COUNT))
    if rig.can("spawns_process"):
        model.reply(rig.runtime.shell(COUNT))
    model.reply("Done.")
    stream = start(chat, PROMPT)
    request = stream.until("permission-request").data
    wait_for(lambda: parked(chat.server))
    assert not chat.processes

    crash(chat)
    assert chat.server.get("/api/chat/active").json() == [stream.ids | {"needs_input": True}]
    assert (runs(chat), len(model.requests)) == (0, 1)
    assert chat.server.respond(stream.ids, request["call_id"], True).status_code == 200

    shown = [event for event in stream.finish().events if event not in ("text-delta", "session-created")]
    assert shown == [
        "tool-call",
        "permission-request",
        "resumed",
        "permission-resolved",
        "tool-result",
        "done",
    ]
    assert stream.data("tool-result")[0]["call_id"] == request["call_id"]
    assert (runs(chat), stream.text) == (1, "Let me look.\n\nDone.")
    assert ("The user has approved" in model.requests[-1].text) == rig.can("spawns_process")


@pytest.mark.needs("spawns_process")
@pytest.mark.one_sandbox
def test_a_stored_yes_covers_those_arguments_once(rig, continuing, model):
    chat = continuing(park_seconds=1.5)
    for command in COUNT, "touch other", COUNT, COUNT:
        model.reply(rig.runtime.shell(command))
    stream = start(chat, PROMPT)
    request = stream.until("permission-request").data
    wait_for(lambda: parked(chat.server))
    chat.server.configure(park_seconds=60)
    chat.server.restart()

    chat.server.respond(stream.ids, request["call_id"], True)

    assert chat.answer(stream, True)["arguments"]["command"] == "touch other"
    assert chat.answer(stream, False)["arguments"]["command"] == COUNT
    assert (stream.finish().last.event, runs(chat)) == ("done", 1)


@pytest.mark.one_sandbox
def test_a_parked_function_call_that_is_refused_never_runs(rig, continuing, model):
    chat = continuing({"tools": ["tests.support.operator_tools:shell"]}, park_seconds=0.3)
    model.reply(rig.runtime.function("shell", {"command": COUNT}))
    stream = start(chat, PROMPT)
    request = stream.until("permission-request").data
    wait_for(lambda: parked(chat.server))

    chat.server.respond(stream.ids, request["call_id"], False)

    [error] = stream.finish().data("tool-error")
    assert (error["call_id"], stream.last.event, runs(chat)) == (request["call_id"], "done", 0)
    assert "Permission was denied" in model.requests[-1].text


@pytest.mark.one_sandbox
def test_two_function_calls_of_one_reply_each_run_once_after_their_yes(rig, continuing, model):
    chat = continuing({"tools": ["tests.support.operator_tools:shell"]}, park_seconds=0.3)

    def remaining(request):
        names = [name for name in ("one", "two") if not runs(chat, name)]
        calls = [rig.runtime.function("shell", {"command": f"echo x >> {name}"}) for name in names]
        return calls or ["Done."]

    model.always(remaining)
    stream = start(chat, PROMPT)
    for _ in range(2):
        request = stream.until("permission-request").data
        wait_for(lambda: parked(chat.server))
        chat.server.respond(stream.ids, request["call_id"], True)

    assert (stream.finish().last.event, runs(chat, "one"), runs(chat, "two")) == ("done", 1, 1)
    assert [stream.events.count(event) for event in ("tool-call", "tool-result", "tool-error")] == [2, 2, 0]
    if not rig.can("spawns_process"):
        usage = stream.last.data["usage"]
        assert (usage["input_tokens"], usage["output_tokens"], "estimated" in usage) == (22, 14, False)


@pytest.mark.needs("questions")
@pytest.mark.one_sandbox
def test_the_answer_to_a_parked_question_reaches_the_model(rig, continuing, model):
    chat = continuing(park_seconds=0.3)
    options = [{"label": label, "description": label} for label in ("Red", "Blue")]
    question = {"question": "Which?", "header": "Colour", "options": options, "multiSelect": False}
    model.reply(Call("AskUserQuestion", {"questions": [question]}))
    stream = start(chat, PROMPT)
    asked = stream.until("question").data
    wait_for(lambda: parked(chat.server))

    chat.server.respond(stream.ids, asked["call_id"], "Turquoise")

    assert stream.finish().events[-5:] == [
        "resumed",
        "question-resolved",
        "tool-result",
        "text-delta",
        "done",
    ]
    assert "Turquoise" in model.requests[-1].text


@pytest.mark.one_sandbox
def test_a_session_goes_on_after_its_parked_turn_was_replaced(rig, continuing, model):
    chat = continuing(park_seconds=0.3)
    model.reply("Let me look.", rig.runtime.shell(COUNT))
    stream = start(chat, PROMPT)
    stream.until("permission-request")
    wait_for(lambda: parked(chat.server))

    assert chat.say("Never mind", on_busy="interrupt").text == "OK"

    assert (stream.finish().last.data["finish_reason"], runs(chat)) == ("cancelled", 0)
    assert rig.told(PROMPT, "Never mind") == [1, 1]


@pytest.mark.only("acp")
@pytest.mark.one_sandbox
def test_a_stored_yes_does_not_cover_an_argument_that_the_request_left_out(rig, continuing, model):
    chat = continuing(park_seconds=0.3)
    for folder in "one", "two":
        (chat.workspace / folder).mkdir()
        model.reply(call := rig.runtime.shell(COUNT))
        call.arguments["workdir"] = str(chat.workspace / folder)
    stream = start(chat, PROMPT)
    request = stream.until("permission-request").data
    wait_for(lambda: parked(chat.server))

    chat.server.respond(stream.ids, request["call_id"], True)

    chat.answer(stream, False)
    assert (stream.finish().last.event, runs(chat, "one/runs"), runs(chat, "two/runs")) == ("done", 0, 0)


@pytest.mark.only("claude_code", "codex", "openai")
def test_a_crash_loses_no_tokens_of_the_model_calls_that_had_ended(rig, continuing, model):
    chat = continuing()
    for _ in range(2):
        model.reply(rig.runtime.shell(COUNT), Tokens(50_000, 100))
    model.reply("So", Pause())
    stream = start(chat, PROMPT, execution_mode="autonomous")
    read_until(stream, "So")

    crash(chat)

    assert 100_000 <= stream.finish().last.data["usage"]["input_tokens"] < 160_000
