"""Turns that continue, through kills, freezes and reloads at seeded random moments.

Each of CHAOS_ROUNDS is 20 faults on each database.
"""

import random
import sys
import threading
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from itertools import count, takewhile
from tempfile import TemporaryDirectory

import pytest

from tests.faults import chore_audit
from tests.faults.chore_audit import Chore
from tests.faults.clients import ROUNDS, SEED, insist, is_opened
from tests.faults.saboteur import SPARE_ROUNDS, Saboteur
from tests.support import chores
from tests.support.client import wait_for
from tests.support.mock_model import Call, MockModel, Pause
from tests.support.reader import ENDINGS, Reader
from tests.support.server import ROOT

SETTINGS = {
    "lease_seconds": 1.5,
    "park_seconds": 0.4,
    "max_resumes": 1000,
    "after_turn_seconds": 3,
    "stream_ttl_seconds": 24 * 3600,
}
#: The agent of each client, and how many turns its sessions have.
CLIENTS = [("openai", 3)] * 6 + [("acp", 3)] * 3 + [("acp-alone", 1)] * 3
#: These must each happen, or the test has proved nothing.
WITNESSES = [
    *(
        f"{runtime} resumes after a {why}"
        for runtime in ("openai", "acp")
        for why in ("crash", "deploy", "wait")
    ),
    *("leases lost by freezing", "cut-off calls that had run", "cancelled turns", "yeses", "noes"),
]


@pytest.fixture
def model():
    """It goes on after the last step that the request shows, so it never makes a cut-off call again."""

    def reply(request):
        model.requests.clear()  # a long run would keep them all
        steps = chores.steps_after(request.text)
        words = list(takewhile(lambda step: not step.tool, steps))
        for word in words:
            yield from (f"{word.mark} ", Pause(word.seconds))
        for call in takewhile(lambda step: step.tool, steps[len(words) :]):
            yield Call("look" if call.tool == "look" else "act", {"mark": call.mark})

    with MockModel() as model:
        model.always(reply)
        yield model


@pytest.fixture
def diary(tmp_path):
    (tmp_path / "diary.locks").mkdir()
    (tmp_path / "diary").touch()
    return tmp_path / "diary"


@pytest.fixture
def scratch():
    """For the folders that killed workers leave. They hold sockets, so the path has to be short."""
    with TemporaryDirectory() as folder:
        yield folder


@pytest.fixture
def cluster(model, scratch, diary, launch):
    env = {chores.DIARY: str(diary), "PYTHONPATH": str(ROOT)}
    tools = [f"tests.faults.chore_host:{name}" for name in ("act", "look")]
    command = [sys.executable, "-S", "-m", "tests.support.chore_agent"]
    agents = {
        "openai": {"runtime": "openai", "base_url": f"{model.url}/v1", "model": "mock-model"},
        "acp": {"runtime": "acp", "command": command, "env": env, "asks_permission": True},
        "acp-alone": {"runtime": "acp", "command": [*command, "alone"], "env": env, "asks_permission": True},
    }
    agents = {name: table | {"on_interrupt": "continue", "tools": tools} for name, table in agents.items()}
    env = env | {"TMPDIR": scratch}
    return launch(nodes=3, app="tests.faults.chore_host:app", env=env, agents=agents, **SETTINGS)


class User:
    """Asks for one chore after another, answers their approvals, and stops some of them."""

    def __init__(self, cluster, diary, number):
        self.done = []
        self._cluster = cluster
        self._diary = diary
        self._number = number
        self._chance = random.Random()

    def talk(self, calm):
        agent, turns = CLIENTS[self._number]
        try:
            for number in takewhile(lambda _: not calm.is_set(), count()):
                self._ask(f"chore{SEED}x{self._number}x{number}", agent, f"{self._number}-{number // turns}")
        finally:
            calm.set()

    def _ask(self, name, agent, session):
        chance, nodes = self._chance, self._cluster.nodes
        chance.seed(f"user/{name}")
        stop_at, seed = chance.randint(1, 20) if chance.random() < 0.25 else None, chance.random()
        body = {"text": name, "session_id": session, "agent_name": agent}
        ids = self._post("prompt", body, headers={"Idempotency-Key": name})
        stream = Reader(chance.sample(nodes, 2), ids, seed=seed, hang_up_within=30, consecutive=False)
        chore = Chore(name, agent.partition("-")[0], stream)
        for number, frame in enumerate(stream, 1):
            is_asked = frame.event == "permission-request"
            if chore.is_stopped or frame.event in ENDINGS:
                continue
            if is_asked:
                self._hesitate(ids)
            if stop_at and number >= stop_at and is_opened(self._cluster, ids):
                self._stop(chore)
            elif is_asked:
                self._decide(chore, frame.data)
        self.done.append(chore)
        chore_audit.check_ending(chore)

    def _hesitate(self, ids):
        """Not at all, until about when the turn parks, or until it has."""

        def is_parked():
            turn = self._cluster.turn(ids)
            return turn.wake_at or turn.ended

        if (roll := self._chance.random()) < 0.25:
            wait_for(is_parked, 60, "the turn to park")
        elif roll < 0.5:
            time.sleep(self._chance.uniform(0, 2.5 * SETTINGS["park_seconds"]))

    def _decide(self, chore, request):
        mark = request["arguments"]["mark"]
        decision = chore.decisions[mark] = self._chance.random() < 0.75
        chores.note("yes" if decision else "no", mark, diary=self._diary)
        body = {
            "stream_id": chore.stream.ids["stream_id"],
            "call_id": request["call_id"],
            "response": decision,
        }
        # An attempt that was cut off may have settled it.
        self._post("respond", body, accepting=(200, 409))

    def _stop(self, chore):
        chore.is_stopped, ids = True, chore.stream.ids
        self._post("abort", {"stream_id": ids["stream_id"], "cancel": True})
        wait_for(lambda: self._cluster.turn(ids).ended, 60, f"{chore.name} to stop")

    def _post(self, route, body, **options):
        # How often it has to try must not change the user's later choices.
        chance = random.Random(self._chance.random())
        return insist(self._cluster.nodes, chance, f"/api/chat/{route}", body, **options)


def check(cluster, done, diary):
    charges, sessions = defaultdict(list), defaultdict(list)
    for turn_id, *usage in cluster.db.run("SELECT turn_id, input, output FROM ledger"):
        charges[turn_id].append(tuple(usage))
    assert [(name, line) for name, lines in diary.items() for line in lines if "overlap" in line] == []
    assert cluster.rows("turns") == len(done)
    for chore in done:
        turn = cluster.turn(chore.stream.ids)
        session, position = turn.public_session_id, turn.position
        try:
            chore_audit.check_stream(cluster.db, turn, chore)
            chore_audit.check_runs(chore, diary)
            chore_audit.check_steps(chore)
            if position is not None:  # it may have been stopped before it began
                sessions[session] = sessions[session] or cluster.nodes[0].messages(session)
                chore_audit.check_history(chore, *sessions[session][position : position + 2])
            chore_audit.check_accounts(turn, chore, diary, charges)
        except AssertionError as error:
            error.add_note(chore.describe())
            raise


@pytest.mark.timeout(300 + 120 * (ROUNDS + SPARE_ROUNDS))
def test_through_any_mix_of_faults_a_turn_goes_on_and_nothing_in_it_happens_twice(cluster, diary, capsys):
    began, calm = time.monotonic(), threading.Event()
    users, saboteur = [User(cluster, diary, n) for n in range(len(CLIENTS))], Saboteur(cluster, SEED, calm)

    def done():
        return [chore for user in users for chore in user.done]

    def counts():
        return saboteur.counts + chore_audit.count(done(), chore_audit.read_diary(diary))

    def unwitnessed():
        seen = counts()
        return [what for what in WITNESSES if not seen[what]]

    with ThreadPoolExecutor(len(users)) as pool:
        talks = [pool.submit(user.talk, calm) for user in users]
        try:
            saboteur.run(ROUNDS, unwitnessed)
        finally:  # a user's failure is the likelier cause, so it is the one to be shown
            for talk in talks:
                talk.result()
    wait_for(lambda: not cluster.rows("reports"), 60, "after_turn to hear of every turn")

    check(cluster, done(), chore_audit.read_diary(diary))
    with capsys.disabled():
        database = "SQLite" if cluster.on_sqlite else "PostgreSQL"
        summary = ", ".join(f"{number} {what}" for what, number in sorted(counts().items()))
        print(f"\n{database}, seed {SEED}, {time.monotonic() - began:.0f} s: {summary}")
    assert unwitnessed() == []
