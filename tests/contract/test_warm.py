"""A session's process is kept for its next turn, within bounds, and never outlives the server."""

import pytest

from tests.contract.rig import Chat, error_of
from tests.support.chat_driver import STUBBORN, stubborn_processes
from tests.support.client import wait_for
from tests.support.server import alive


@pytest.mark.needs("spawns_process")
def test_the_next_turn_reuses_the_process_and_a_shutdown_ends_it(rig, chat):
    chat.say("one")
    [process] = chat.processes
    chat.say("two")
    assert chat.processes == [process]
    family = [process, *process.children(recursive=True)]

    rig.server.stop()

    survivors = list(filter(alive, family))
    rig.server.launch()
    assert survivors == []


@pytest.mark.only("claude_code")
def test_a_shutdown_ends_a_running_turns_tools(rig, chat_with, model):
    chat = chat_with(drain_seconds=0.2)
    model.reply(rig.runtime.shell(STUBBORN))
    stream = chat.start("go", execution_mode="autonomous")
    family = [*stubborn_processes(chat.workspace), *chat.processes]

    chat.server.stop()

    assert not any(map(alive, family))
    assert error_of(stream)


@pytest.mark.only("claude_code")
def test_the_longest_idle_process_makes_room_and_its_session_resumes(rig, chat_with):
    first = chat_with(max_warm_processes=1)
    second = Chat(first.server)
    first.say("first-prompt")
    [process] = first.processes

    second.say("hi")

    wait_for(lambda: not alive(process))
    assert second.processes
    first.say("again")
    assert rig.told("first-prompt", "<transcript>") == [1, 0]


@pytest.mark.only("claude_code")
def test_an_idle_process_is_ended(chat_with):
    chat = chat_with(warm_seconds=0.5)

    chat.say("hi")

    wait_for(lambda: not chat.processes)


@pytest.mark.only("claude_code")
def test_deleting_a_session_ends_its_process(chat):
    with chat:
        chat.say("hi")
        [process] = chat.processes

    wait_for(lambda: not alive(process))
