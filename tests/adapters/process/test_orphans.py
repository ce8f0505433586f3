import uuid

from tests.support.chat_driver import STUBBORN, fake_agent, stubborn_processes
from tests.support.server import alive
from turnwire.adapters.process.orphans import end_orphans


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
