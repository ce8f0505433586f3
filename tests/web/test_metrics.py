"""`/metrics` tells the same whichever worker answers, and whatever became of the others."""

import signal
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.support.client import wait_for
from tests.support.scripted import script
from turnwire import store
from turnwire.engine.metrics import Metrics

FOREVER = script("begun", ["sleep", 300])
#: A worker reports five times in each lease.
OFTEN = {"lease_seconds": 4}


def scrape(client):
    """By name without the prefix, and then the label's value: `turns_total_failed`."""
    response = client.get("/metrics")
    assert response.headers["Content-Type"].startswith("text/plain; version=0.0.4"), response.text
    return {
        "_".join([sample.name.removeprefix("turnwire_"), *sample.labels.values()]): sample.value
        for family in text_string_to_metric_families(response.text)
        for sample in family.samples
    }


def expect(client, **wanted):
    """Workers report at intervals, so this waits. After that, all of them must agree."""

    def seen(_=None):
        values = scrape(client)
        return {name: values[name] for name in wanted}

    wait_for(lambda: seen() == wanted, 60, f"{wanted}, at first {seen()}")
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(seen, range(8))) == [wanted] * 8


def test_every_series_is_there_before_the_first_turn(serve):
    values = scrape(serve())
    assert values.pop("workers") == 1
    assert set(values.values()) == {0}
    assert {
        f"turns_total_{outcome}" for outcome in ("completed", "failed", "cancelled", "interrupted")
    } < set(values)


def test_turns_tokens_and_times_add_up_over_workers_and_servers(serve, database_url):
    one, other = (serve(workers=workers, database_url=database_url, **OFTEN) for workers in (2, 1))
    answer = script(["sleep", 0.3], "hello", ["event", "Usage", 10, 3])
    with ThreadPoolExecutor(6) as pool:
        list(pool.map(lambda server: server.turn(answer), [one, one, other] * 2))
    other.turn(script(["fail", "no"]))

    for server in (one, other):
        expect(
            server,
            workers=3,
            turns_total_completed=6,
            turns_total_failed=1,
            tokens_total_input=60,
            tokens_total_output=18,
            first_token_seconds_count=6,
        )
    values = scrape(one)
    assert (values["first_token_seconds_bucket_0.25"], values["first_token_seconds_bucket_+Inf"]) == (0, 6)
    assert values["first_token_seconds_sum"] > 6 * 0.25
    assert values["commit_seconds_count"] >= 2
    assert values["commit_seconds_sum"] > 0


def test_the_gauges_follow_turns_and_viewers(serve):
    server = serve(workers=2, **OFTEN)
    with ExitStack() as streams:
        running = streams.enter_context(server.start(FOREVER))
        waiting = [server.prompt("later", session_id=running.session_id) for _ in range(2)]
        for _ in range(3):
            streams.enter_context(server.stream(running.ids, cursor=0))
        expect(server, running_turns=1, waiting_turns=2, viewers=4)
        for ids in (*waiting, running.ids):
            server.cancel(ids)
        expect(server, running_turns=0, waiting_turns=0, viewers=0, turns_total_cancelled=3)


def test_a_killed_worker_leaves_its_totals_and_takes_its_viewers(serve):
    server = serve(workers=2, **OFTEN)
    for _ in range(4):
        server.turn("hello")
    with server.start(FOREVER) as stream:
        stream.until("text-delta")
        expect(server, turns_total_completed=4, running_turns=1, viewers=1, workers=2)
        for worker in server.workers:
            worker.kill()
    expect(server, turns_total_completed=4, turns_total_interrupted=1, running_turns=0, viewers=0, workers=2)


def test_a_reload_and_a_restart_lose_no_count(serve):
    server = serve(workers=2, lease_seconds=3600)  # so that workers save only when they stop
    for _ in range(4):
        server.turn("hello")
    before = set(server.workers)
    server.process.send_signal(signal.SIGHUP)
    wait_for(lambda: before.isdisjoint(server.workers), 60)
    expect(server, turns_total_completed=4, workers=2)
    server.turn("hello")
    expect(server.restart(), turns_total_completed=5, workers=2)


def test_a_locked_database_still_gives_a_reading_and_loses_no_count(serve):
    server = serve(lease_seconds=3600)
    server.turn("hello")
    with closing(sqlite3.connect(server.database, timeout=30)) as other:
        other.execute("BEGIN IMMEDIATE")
        assert scrape(server)["turns_total_completed"] == 0
    expect(server, turns_total_completed=1)


def test_an_observation_on_a_bound_falls_in_that_bucket(db):
    metrics = Metrics(db)
    for seconds in (0, 1, 1.001, 1e6):
        metrics.observe("commit_seconds", seconds)
    reading = metrics.read()
    buckets = dict(reading.buckets("commit_seconds"))
    assert [buckets[bound] for bound in ("0.0001", "0.5", "1.0", "2.5", "60.0", "+Inf")] == [1, 1, 2, 3, 3, 4]
    assert reading.total("commit_seconds", "sum") == pytest.approx(1_000_002.001, abs=1e-6)
    assert store.counters.totals(db) == metrics.read().totals
