"""Makes the host give back what it holds for a request, such as a database connection, before we wait.

Its teardown functions run early. They run again at the end, for what its later hooks have taken since.
Flask's own `stream_with_context` calls them twice too.
"""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from flask import Flask, current_app, g, has_request_context, request
from flask.globals import app_ctx, request_ctx

log = logging.getLogger("turnwire")

Teardowns = list[Callable[[BaseException | None], object]]

#: The mark in `g` of a request whose teardown functions have run.
RELEASED = "_turnwire_released"
#: Flask-Login's cache in `g`. Without it, `current_user` loads the user afresh in place of a detached one.
CURRENT_USER = "_login_user"
#: These extensions hold no connection. Their teardown drops what they need for the response, such as a span.
OBSERVERS = ("flask_limiter", "opentelemetry")


def release_host() -> None:
    """Run the teardown functions, and take what they closed out of `g`, so that a hook opens another."""
    functions = _early(_of_request() + (_of_app_context() if _ends_with_request() else []))
    if not functions:
        return
    with _reads_of_g() as names:
        for function in functions:
            current_app.ensure_sync(function)(None)
    for name in [CURRENT_USER, *(name for name in names if hasattr(type(g.get(name)), "close"))]:
        g.pop(name, None)
    setattr(g, RELEASED, True)


@contextmanager
def fresh_context(app: Flask) -> Iterator[None]:
    """For a call of the host's code. Within one of our requests, that call leaves nothing held either."""
    is_released = has_request_context() and RELEASED in g
    with app.app_context():
        try:
            yield
        finally:
            if is_released:
                _repeat(_early(_of_request()))


def allow_second_teardown(app: Flask) -> None:
    """A function that counts on `before_request`, as a bare `g.db.close()` does, fails the second time."""

    def tear_down(
        method: Callable[..., None], functions: Callable[[], Teardowns], *given: Any, **named: Any
    ) -> None:
        try:
            method(*given, **named)
        except Exception:
            if RELEASED not in g:
                raise
            _repeat(functions())  # Flask has skipped those after the one that failed

    for name, functions in ("do_teardown_request", _of_request), ("do_teardown_appcontext", _of_app_context):
        setattr(app, name, partial(tear_down, getattr(app, name), functions))


def _of_request() -> Teardowns:
    by_blueprint = current_app.teardown_request_funcs
    return [each for name in (*request.blueprints, None) for each in reversed(by_blueprint.get(name, ()))]


def _of_app_context() -> Teardowns:
    return [*reversed(current_app.teardown_appcontext_funcs)]


def _early(functions: Teardowns) -> Teardowns:
    return [each for each in functions if _package_of(each) not in OBSERVERS]


def _package_of(function: object) -> str:
    return str(getattr(function, "__module__", "")).partition(".")[0]


def _ends_with_request() -> bool:
    """False if the application context was there before the request, as when a host's test has pushed it."""
    pushes = getattr(request_ctx, "_cv_tokens", None)
    return not pushes or pushes[0][1] is not None


def _repeat(functions: Teardowns) -> None:
    for function in functions:
        try:
            current_app.ensure_sync(function)(None)
        except Exception:
            log.debug("a teardown function failed when it was called again", exc_info=True)


@contextmanager
def _reads_of_g() -> Iterator[set[str]]:
    """Collect the names that are read from `g` inside this block."""
    real, names = app_ctx.g, set[str]()
    app_ctx.g = _Watched(real, names)  # type: ignore[assignment]
    try:
        yield names
    finally:
        app_ctx.g = real


class _Watched:
    """Stands in for `g`."""

    def __init__(self, real: object, names: set[str]) -> None:
        vars(self).update(_real=real, _names=names)

    def __getattr__(self, name: str) -> Any:
        self._names.add(name)
        return getattr(self._real, name)

    def get(self, name: str, default: Any = None) -> Any:
        return getattr(self, name, default)

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self._real, name, value)

    def __delattr__(self, name: str) -> None:
        delattr(self._real, name)

    def __contains__(self, name: str) -> bool:
        return name in self._real

    def __iter__(self) -> Iterator[str]:
        yield from self._real
