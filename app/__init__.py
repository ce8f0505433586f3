"""Turnwire: AI agents behind a streaming HTTP API."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .extension import Turnwire, create_app

__all__ = ["Turnwire", "create_app"]


def __getattr__(name: str) -> Any:
    # Flask imports `ssl`, which must wait until gunicorn has patched the worker.
    if name in __all__:
        from . import extension

        return getattr(extension, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
