"""Refuses a reload if new workers could not start. gunicorn would stop the old workers, and then exit."""

import os
import signal
from typing import NoReturn

from gunicorn.arbiter import Arbiter

REHEARSAL_SECONDS = 60


def guard_reloads(arbiter: Arbiter) -> None:
    reload = arbiter.handle_hup

    def reload_if_sound() -> None:
        # Test in a child process, so that the master imports nothing and new workers load fresh code.
        if (pid := os.fork()) == 0:
            _rehearse(arbiter)
        if os.waitpid(pid, 0)[1] == 0:
            reload()
        else:
            arbiter.log.error("The reload is refused, and the running workers go on")

    arbiter.handle_hup = reload_if_sound


def _rehearse(arbiter: Arbiter) -> NoReturn:
    """Load the application and open its database, as a new worker would."""
    try:
        signal.alarm(REHEARSAL_SECONDS)
        arbiter.app.wsgi()

        from .engine.worker import open_store
        from .web.service import SERVICES

        for service in SERVICES:
            open_store(service.settings).close()
        os._exit(0)
    except BaseException as error:
        arbiter.log.error("A new worker could not start: %s: %s", type(error).__name__, error)
    finally:
        os._exit(1)
