"""Several faults in a seeded order, while clients that retry keep talking."""

import random
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

from tests.faults.clients import ROUNDS, SEED, insist, is_opened
from tests.support.reader import Reader
from tests.support.scripted import counted, script


def converse(cluster, session, calm):
    """Returns each prompt that it sent, with the answer that it was shown."""
    nodes, chance, shown = cluster.nodes, random.Random(f"{SEED}/{session}"), []
    while not calm.is_set():
        length = chance.randint(1, 80)
        body = {"text": script(["count", length, chance.choice([0, 0.01])]), "session_id": session}
        key = {"Idempotency-Key": f"{session}/{len(shown)}"}
        ids = insist(nodes, chance, "/api/chat/prompt", body, headers=key)
        reader = Reader(chance.sample(nodes, 2), ids, seed=chance.random(), hang_up_within=40)
        next(reader)
        if chance.random() < 0.3 and is_opened(cluster, ids):
            insist(nodes, chance, "/api/chat/abort", {"stream_id": ids["stream_id"], "cancel": True})
        whole = reader.finish().last.data.get("finish_reason") == "stop"
        assert reader.text == counted(length if whole else len(reader.text.split()))
        shown.append((ids, body["text"], reader.text))
    return shown


def test_through_any_mix_of_faults_history_is_exactly_what_clients_sent_and_saw(cluster, request):
    def kill(node):
        node.await_workers(replacing=[node.kill_worker()])

    def reload(node):
        old = node.workers
        node.process.send_signal(signal.SIGHUP)
        node.await_workers(replacing=old)

    def freeze(node):
        with cluster.frozen(node):
            time.sleep(1.5)

    def lock(node):
        with cluster.write_lock():
            time.sleep(0.5)

    def crash_database(node):
        postgres = request.getfixturevalue("postgres")
        postgres.stop(crash=True)
        postgres.start()

    chance, calm = random.Random(SEED), threading.Event()
    faults = [kill, reload, freeze, lock, kill, lock if cluster.on_sqlite else crash_database] * ROUNDS
    chance.shuffle(faults)
    with ThreadPoolExecutor(5) as pool:
        talks = {name: pool.submit(converse, cluster, name, calm) for name in "abcde"}
        try:
            for fault in faults:
                time.sleep(chance.uniform(0.2, 1))
                fault(chance.choice(cluster.nodes))
        finally:
            calm.set()

    for session, talk in talks.items():
        begun = [turn for ids, *turn in talk.result() if cluster.turn(ids).position is not None]
        assert begun
        assert [text for _, text in cluster.nodes[0].history(session)] == [t for turn in begun for t in turn]
