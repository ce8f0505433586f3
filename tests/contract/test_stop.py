"""Stop ends the work at every stage, keeps what was shown, and leaves the session usable."""

import psutil
import pytest

from tests.contract.rig import read_until
from tests.support.chat_driver import STUBBORN, stubborn_processes
from tests.support.client import wait_for
from tests.support.mock_model import Pause
from tests.support.server import alive


@pytest.mark.one_sandbox
def test_a_stop_hangs_up_on_the_model_and_the_next_turn_knows_what_was_shown(rig, chat, model):
    model.always(Pause())
    chat.stop(chat.start("at-once"))

    for prompt, shown in ("before-the-first-token", ""), ("mid-answer", "partial-answer"):
        model.reset()
        model.reply(*filter(None, [shown]), pause := Pause())
        stream = chat.start(prompt)
        pause.wait_until_reached()
        read_until(stream, shown)

        chat.stop(stream, lambda: model.requests[-1].hung_up.is_set() and not chat.processes)

        assert chat.history[-1] == ("assistant", shown)

    assert chat.say("next").text == "OK"
    assert rig.told("mid-answer", "partial-answer") == [1, 1]
    assert all(rig.told("at-once", "before-the-first-token"))


@pytest.mark.needs("approvals")
@pytest.mark.one_sandbox
def test_a_stop_during_an_approval_refuses_it(rig, chat, model):
    model.reply("said-before", rig.runtime.shell("touch never"))
    stream = chat.start("first-prompt")
    call_id = stream.until("permission-request").data["call_id"]

    chat.stop(stream)

    assert stream.data("permission-resolved") == [{"call_id": call_id, "approved": False, "cause": "stopped"}]
    assert rig.server.respond(stream.ids, call_id, True).status_code == 409
    assert chat.say("next").text == "OK"
    assert rig.told("first-prompt", "said-before", "touch never") == [1, 1, 1]
    assert not (chat.workspace / "never").exists()


@pytest.mark.only("openclaw", "openai")
def test_a_stop_ends_a_tool_that_the_gateway_or_the_operators_function_runs(rig, chat, model, tmp_path):
    file = tmp_path / "pid"
    model.reply(rig.runtime.shell(f"echo $$ > {file}; exec sleep 300"))
    stream = chat.start("go", execution_mode="autonomous")
    tool = psutil.Process(int(wait_for(lambda: file.exists() and file.read_text(), 90)))

    chat.stop(stream, lambda: not alive(tool))

    assert chat.say("next").text == "OK"


@pytest.mark.needs("spawns_process")
def test_a_stop_ends_tools_that_ignore_sigterm_or_have_left_their_group(rig, chat, model):
    model.reply(rig.runtime.shell(STUBBORN))
    stream = chat.start("first-prompt", execution_mode="autonomous")
    tools = stubborn_processes(chat.workspace)

    chat.stop(stream, lambda: not any(map(alive, tools)))

    assert chat.say("next").text == "OK"
    assert rig.told("first-prompt", "1.pid") == [1, 1]
