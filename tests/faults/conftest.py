"""Every scenario runs on both databases, and its cluster is audited when it is over."""

from contextlib import ExitStack

import pytest

pytest.register_assert_rewrite("tests.faults.audit", "tests.faults.chore_audit", "tests.faults.clients")

from tests.faults.audit import audit  # noqa: E402
from tests.faults.cluster import Cluster  # noqa: E402


@pytest.fixture
def launch(tmp_path, database_url):
    """Starts a cluster for this test alone."""
    with ExitStack() as stack:
        clusters = []

        def launch(**options):
            clusters.append(stack.enter_context(Cluster(tmp_path, database_url, **options)))
            return clusters[-1]

        yield launch
        for cluster in clusters:
            audit(cluster)


@pytest.fixture(scope="module")
def survivors():
    """By database, the cluster that passed its last audit. Starting one takes longer than most tests."""
    clusters = {}
    yield clusters
    for cluster in clusters.values():
        cluster.__exit__()


@pytest.fixture
def cluster(survivors, tmp_path, database_url):
    """Two nodes with the default settings, but for quick heartbeats."""
    kind = database_url.partition(":")[0]
    with ExitStack() as stack:
        cluster = stack.push(survivors.pop(kind, None) or Cluster(tmp_path, database_url).__enter__())
        yield cluster
        audit(cluster)
        survivors[kind] = cluster
        stack.pop_all()
