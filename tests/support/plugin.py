"""A pytest plug-in: which tests are slow, how they are shared between processes, and how skips are shown."""

import os
import signal
from collections import Counter

import pytest

#: Each of these markers also makes a test `slow`. The longest suites come first, and are started first.
SLOW_SUITES = {
    "faults": "breaks workers, databases or connections",
    "agents": "runs a real agent other than Claude Code",
    "model": "runs a real model on llama.cpp",
    "fuzz": "sends generated requests to every route",
    "browser": "drives Chromium",
    "clients": "drives a stock client on Node",
    "deploy": "installs the package, or tries the files in deploy/",
    "bench": "runs a benchmark at a tiny size",
    "sandbox": "tries the sandbox's boundaries",
    "postgres": "needs a PostgreSQL server",
}
MOST_PROCESSES = 8


def pytest_configure(config):
    config.addinivalue_line("markers", "slow: left out of `make test`, unless ALL=1")
    for marker, meaning in SLOW_SUITES.items():
        config.addinivalue_line("markers", f"{marker}: {meaning}")
    # A shell starts a background job with SIGINT ignored. Children would inherit that, and survive Ctrl-C.
    if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:
        signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.hookimpl(tryfirst=True)
def pytest_xdist_auto_num_workers():
    """More than there are cores, because tests also spend time waiting."""
    return min(os.cpu_count() + 2, MOST_PROCESSES)


@pytest.hookimpl(tryfirst=True)  # before pytest selects by marker, and before xdist reads the groups
def pytest_collection_modifyitems(items):
    for item in items:
        for suite in ("browser", "postgres"):
            if suite in item.fixturenames:
                item.add_marker(suite)
        if (folder := item.path.parent.name) in ("faults", "deploy", "sandbox"):
            item.add_marker(folder)
        if _rank(item) < len(SLOW_SUITES):
            item.add_marker("slow")
        if not item.get_closest_marker("xdist_group"):
            item.add_marker(pytest.mark.xdist_group(_group(item)))
    items.sort(key=_rank)


def _group(item):
    """One process runs a whole file, so that the file's shared servers start once.

    Faults mostly wait. They get only two processes, so that the others keep the cores busy meanwhile.
    """
    if item.get_closest_marker("faults"):
        return "faults-postgres" if item.get_closest_marker("postgres") else "faults-sqlite"
    return item.nodeid.partition("::")[0].removesuffix(".py")


def _rank(item):
    return next(
        (at for at, suite in enumerate(SLOW_SUITES) if item.get_closest_marker(suite)), len(SLOW_SUITES)
    )


def pytest_terminal_summary(terminalreporter, config):
    """One line for each missing tool, however many tests it cost."""
    reasons = Counter(report.longrepr[2] for report in terminalreporter.stats.get("skipped", ()))
    for reason, count in reasons.items():
        terminalreporter.write_line(f"{count} skipped: {reason.removeprefix('Skipped: ')}", yellow=True)
    if config.option.markexpr == "not slow":
        terminalreporter.write_line("The slow suites were left out. `make test ALL=1` runs them too.")
