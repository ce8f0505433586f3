import uuid

from tests.support.chat_driver import STUBBORN, fake_agent, processes_tagged, stubborn_processes
from tests.support.server import alive
from turnwire.adapters import Turn
from turnwire.adapters.process.orphans import end_orphans, end_predecessors


def test_only_the_processes_of_a_dead_worker_are_ended(open_chat):
    trees = {}
    for tag in (dead := uuid.uuid4().hex), (living := uuid.uuid4().hex):
        chat = open_chat(fake_agent())
        chat.say(f"say('hi'); subprocess.Popen({STUBBORN!r}, shell=True)", worker_tag=tag)
        trees[tag] = [chat.process, *stubborn_processes(chat.workspace)]

    assert end_orphans(lambda tag: tag == dead) == 5  # with the tool's shell

    assert not any(map(alive, trees[dead]))
    assert all(map(alive, trees[living]))
    assert end_orphans(lambda tag: tag == dead) == 0


def test_a_worker_that_loses_its_turn_while_ending_the_predecessors_spares_the_successor(open_chat):
    ids = {"worker_tag": uuid.uuid4().hex, "session_id": "shared"}
    predecessor, successor = open_chat(fake_agent()), open_chat(fake_agent())
    predecessor.say("say('hi')", **ids)
    taken_over = []

    def clear(call_id):
        """The turn is still this worker's when it first checks. Then it freezes, and another takes over."""
        if not taken_over:
            successor.say("say('hi')", **ids)
            taken_over.append(True)
            return True
        return False

    end_predecessors(Turn(text="", workspace=predecessor.workspace, clear=clear, **ids))

    assert not alive(predecessor.process)
    assert alive(successor.process)


def test_a_process_that_was_started_after_its_turn_was_lost_is_ended_and_told_nothing(open_chat):
    chat, tag = open_chat(fake_agent()), uuid.uuid4().hex

    chat.say("open('told', 'w'); say('hi')", worker_tag=tag, clear=lambda call_id: not processes_tagged(tag))

    assert not (chat.workspace / "told").exists()
    assert not processes_tagged(tag)
