"""Requests that carry on through faults, and the seed and size of a run of them."""

import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from threading import Barrier

from tests.support.client import wait_for
from tests.support.reader import CUT_OFF
from turnwire.store import StoreUnavailable

SEED = int(os.environ.get("CHAOS_SEED", "1"))
ROUNDS = int(os.environ.get("CHAOS_ROUNDS", "1"))


def together(*calls):
    """Make the calls at the same moment. Returns their results."""
    start = Barrier(len(calls))

    def make(call):
        start.wait()
        return call()

    with ThreadPoolExecutor(len(calls)) as pool:
        return list(pool.map(make, calls))


def insist(nodes, chance, path, body, *, accepting=(200,), **options):
    def attempt():
        with suppress(*CUT_OFF):
            response = chance.choice(nodes).post(path, body, **options)
            assert response.status_code in (*accepting, 503), response.text
            return response.status_code != 503 and response.json()

    return wait_for(attempt, 120)


def is_opened(cluster, ids):
    """Until then, an abort would also drop the stream."""
    with suppress(StoreUnavailable):
        return cluster.turn(ids).attention == "opened"


def ask_fake(node, code="say(str(os.getpid()))", **fields):
    return node.start(code, agent_name="fake", **fields)


def assert_overloaded(response, cause):
    assert response.status_code == 503, response.text
    assert int(response.headers["Retry-After"]) > 0
    assert cause in response.json()["detail"]
