"""The server is told to stop, or to reload."""

import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

from tests.faults.clients import ask_fake
from tests.support.client import wait_for
from tests.support.databases import only_postgres
from tests.support.ports import free_port
from tests.support.reader import Reader
from tests.support.scripted import counted, script
from tests.support.server import GUNICORN, SERVE, alive

BUSY = "say(str(os.getpid())); time.sleep(300)"


def terminate(cluster, node):
    node.process.terminate()
    wait_for(lambda: cluster.db.run("SELECT 1 FROM workers WHERE draining = 1"), what="the drain to begin")


def test_running_turns_finish_watched_or_not_and_waiting_ones_run_after_the_restart(launch, gate):
    [node] = cluster = launch(nodes=1, drain_seconds=200)
    warm = psutil.Process(int(ask_fake(node).finish().text))
    unwatched = node.prompt(script(gate.step, ["sleep", 2], "nobody watched"))
    with node.start(gate.between()) as watched, node.start("next", session_id=watched.session_id) as waiting:
        terminate(cluster, node)
        gate.open()

        assert (watched.finish().text, watched.last.event) == ("before after", "done")
        assert waiting.finish().events == []
    node.wait()

    assert node.process.returncode == 0
    assert [cluster.turn(ids).status for ids in (unwatched, waiting.ids)] == ["completed", "waiting"]
    assert not alive(warm)
    assert cluster.rows("workers") == 0
    node.launch()
    assert Reader(cluster, waiting.ids).finish().text == "next"


def test_turns_that_outlast_the_deadline_are_interrupted_with_their_text_kept(launch):
    [node] = cluster = launch(nodes=1, drain_seconds=1)
    with (
        ask_fake(node, BUSY) as busy,
        node.start(script("deaf", ["hang", 300])) as deaf,
        node.start(script("asking", ["approve", "call"])) as asking,
    ):
        streams = [busy, deaf, asking]
        for stream in streams:
            stream.until("text-delta")

        node.stop()

        for stream in streams:
            assert "server stopped" in stream.until("agent-error").data["error_message"]
            assert cluster.turn(stream.ids).status == "interrupted"
    assert cluster.agent_processes() == set()


def test_a_draining_node_hands_its_waiting_turns_to_another_which_can_still_answer_for_it(launch, gate):
    leaving, staying = cluster = launch(drain_seconds=200)
    warm = ask_fake(leaving).finish()
    with (
        leaving.start(script(["approve", "call"])) as asking,
        leaving.start("next", session_id=asking.session_id) as waiting,
    ):
        asking.until("permission-request")
        terminate(cluster, leaving)

        assert ask_fake(staying, session_id=warm.session_id).finish().text != warm.text
        assert staying.respond(asking.ids, "call", True).ok

        assert (asking.finish().text, waiting.finish().text) == ("allowed ", "next")
    leaving.wait()
    assert cluster.node_of(waiting.ids) is staying


def test_reloads_under_load_fail_no_request_and_no_turn(launch):
    [node] = cluster = launch(nodes=1, workers=2, drain_seconds=200)
    reloaded = threading.Event()

    def converse(session):
        turns = 0
        while not reloaded.is_set():
            stream = node.turn(script(["count", 40, 0.01]), session_id=session)  # which never reconnects
            assert (stream.text, stream.last.event) == (counted(40), "done")
            turns += 1
        return turns

    with ThreadPoolExecutor(6) as pool:
        conversations = {session: pool.submit(converse, session) for session in "abcdef"}
        try:
            for _ in range(2):
                enough = cluster.rows("turns") + 12
                wait_for(lambda: cluster.rows("turns") >= enough, 60)  # noqa: B023
                old = node.workers
                node.process.send_signal(signal.SIGHUP)
                node.await_workers(replacing=old)
        finally:
            reloaded.set()

    for session, turns in conversations.items():
        assert len(node.history(session)) == 2 * turns.result()


@pytest.mark.parametrize("command", [GUNICORN, SERVE], ids=["gunicorn", "turnwire serve"])
def test_a_reload_that_could_not_start_is_refused_and_the_old_workers_go_on(serve, gate, command):
    server = serve(command=command, fresh=True)
    sound, [worker] = dict(server.settings), server.workers
    bot = {"runtime": "openai", "base_url": server.url, "model": "x", "tools": ["nosuch:tool"]}
    mistakes = {
        "did you mean heartbeat_seconds": {"heartbeat_secs": 5},
        "nosuch": {"agents": sound["agents"] | {"bot": bot}},
        "cannot connect to PostgreSQL": {"database_url": f"postgresql://127.0.0.1:{free_port()}/away"},
    }

    def reload(**changes):
        server.settings = dict(sound)
        server.configure(**changes)
        server.process.send_signal(signal.SIGHUP)

    with server.start(gate.between()) as stream:
        for refusals, (reason, mistake) in enumerate(mistakes.items(), 1):
            reload(**mistake)
            wait_for(lambda: server.log.count("reload is refused") == refusals, 90)  # noqa: B023
            assert reason in server.log
        gate.open()
        assert stream.finish().text == "before after"
    assert server.workers == [worker]

    reload(max_prompt_characters=3)

    wait_for(lambda: not alive(worker), 90)
    assert "max_prompt_characters" in server.post("/api/chat/prompt", {"text": "four"}).text


def test_an_interrupt_stops_the_server_without_waiting_for_its_turns(launch):
    [node] = cluster = launch(nodes=1, drain_seconds=200)
    with ask_fake(node, BUSY) as stream:
        stream.until("text-delta")

        node.stop(signal.SIGINT)

        assert stream.finish().last.event == "agent-error"
    assert cluster.turn(stream.ids).status == "interrupted"


@only_postgres
def test_a_drain_ends_its_agent_processes_even_if_the_database_is_away(launch, postgres):
    [node] = cluster = launch(nodes=1, drain_seconds=1, database_timeout_seconds=60)
    with ask_fake(node, BUSY) as stream:
        agent = psutil.Process(int(stream.until("text-delta").data["text"]))
        postgres.stop()

        node.stop()

    assert not alive(agent)
    postgres.start()
    node.launch()
    cluster.await_status(stream.ids, "interrupted")
