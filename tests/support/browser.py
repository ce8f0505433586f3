"""Fixtures for tests in a real Chromium."""

from contextlib import ExitStack

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support.install import require
from tests.support.runtimes import SYSTEM_PATH
from tests.support.tab import PATIENCE_MS

expect.set_options(timeout=PATIENCE_MS)


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    """Not for the whole session: Playwright keeps an asyncio loop running, which other tests trip on."""
    program = require("chromium")
    env = {"PATH": SYSTEM_PATH, "HOME": str(tmp_path_factory.mktemp("chromium")), "LANG": "C.UTF-8"}
    with sync_playwright() as playwright:
        flags = ["--disable-gpu", "--disable-quic", "--no-proxy-server"]
        # Users have the back/forward cache, which Playwright and the headless build each turn off.
        yield playwright.chromium.launch(
            executable_path=program,
            env=env,
            args=[*flags, "--enable-bfcache"],
            ignore_default_args=["--disable-back-forward-cache"],
        )


@pytest.fixture
def profile(browser):
    """Makes a browser profile. Its tabs share their storage and six connections to a host."""
    crashes = []
    with ExitStack() as stack:

        def create(**options):
            options |= {"locale": "en-US", "reduced_motion": "reduce"}  # with no GPU, animation is costly
            context = stack.enter_context(browser.new_context(**options))
            context.set_default_timeout(PATIENCE_MS)
            context.on("weberror", lambda crash: crashes.append(crash.error.stack))
            return context

        yield create
    assert not crashes
