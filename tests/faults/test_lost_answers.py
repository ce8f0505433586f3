"""The database commits, but its answer is lost on the way, so the worker takes the commit for failed."""

import logging
import threading
from contextlib import contextmanager

import pytest

from tests.faults.audit import check_turn
from tests.support.client import wait_for
from tests.support.databases import only_sqlite
from turnwire import store
from turnwire.adapters import Adapter, Text
from turnwire.engine.agents import Agents
from turnwire.engine.engine import Engine
from turnwire.engine.journal import answers
from turnwire.engine.prompts import Prompt
from turnwire.engine.users.keys import LOCAL
from turnwire.settings import Settings


class Counting(Adapter):
    runs = 0

    def run(self, turn):
        self.runs += 1
        yield Text("answer")


@pytest.fixture
def engine(database_url, tmp_path):
    agents = {"agents": {"counting": Counting()}, "agent_name": "counting"}
    settings = Settings(database_url=database_url, xo_projects_root=tmp_path, **agents)
    engine = Engine(settings, Agents(settings))
    yield engine
    engine.drain(0)


def lose_answer(engine, monkeypatch, status):
    """Once, for the transaction that gives the first turn this status."""
    transaction, lost = engine.worker.db.transaction, threading.Event()

    def reached(sql):
        return bool(sql.run("SELECT 1 FROM turns WHERE status = ?", status))

    @contextmanager
    def losing(*arguments, **options):
        with transaction(*arguments, **options) as sql:
            yield sql
            lose = reached(sql) and not (lost.is_set() or reached(engine.worker.db))
        if lose:
            lost.set()
            raise store.StoreUnavailable("the connection broke")

    monkeypatch.setattr(engine.worker.db, "transaction", losing)
    return lost


def test_a_prompt_that_seemed_refused_is_interrupted_and_frees_its_session(engine, monkeypatch):
    lose_answer(engine, monkeypatch, "running")
    with pytest.raises(store.StoreUnavailable):
        engine.submit(LOCAL, Prompt(text="seems refused", session_id="s"))

    turn = engine.submit(LOCAL, Prompt(text="again", session_id="s")).turn

    assert answers.whole(engine.viewers.view(turn)).text == "answer"
    assert engine.worker.db.run("SELECT status FROM turns ORDER BY id") == [("interrupted",), ("completed",)]
    assert engine.settings.agents["counting"].runs == 1


def test_an_ending_that_seemed_to_fail_is_stored_once_and_still_reported(engine, monkeypatch, caplog):
    caplog.set_level(logging.INFO, "turnwire")
    lost = lose_answer(engine, monkeypatch, "completed")

    turn = engine.submit(LOCAL, Prompt(text="hello")).turn

    assert answers.whole(engine.viewers.view(turn)).ended.outcome == "completed"
    wait_for(lambda: f"turn={turn.id} outcome=completed" in caplog.text)
    assert lost.is_set()
    check_turn(engine.worker.db, store.turns.get(engine.worker.db, turn.id))


@only_sqlite
def test_a_worker_without_a_lease_stores_a_prompt_and_begins_it_once_it_has_one(engine, monkeypatch):
    def refuse(*arguments, **options):
        raise store.StoreUnavailable("away")

    with monkeypatch.context() as patch:
        patch.setattr(store.workers, "renew", refuse)
        wait_for(lambda: not engine.worker.takes_turns)
        turn = engine.submit(LOCAL, Prompt(text="hello")).turn
        assert turn.status == "waiting"

    assert answers.whole(engine.viewers.view(turn)).text == "answer"
