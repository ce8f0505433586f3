"""Turnwire: AI agents behind a streaming HTTP API."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .adapters.contract import Refused
    from .engine.host import Answer, Submitted
    from .extension import Turnwire
    from .mounting import create_app

__all__ = ["Answer", "Refused", "Submitted", "Turnwire", "create_app"]

_MODULES = {
    "Answer": ".engine.host",
    "Refused": ".adapters.contract",
    "Submitted": ".engine.host",
    "Turnwire": ".extension",
    "create_app": ".mounting",
}


def _load(name: str) -> Any:
    # Flask imports `ssl`, which must wait until gunicorn has patched the worker.
    if name in _MODULES:
        return getattr(import_module(_MODULES[name], __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


if not TYPE_CHECKING:  # or a type checker would accept the import of any name
    __getattr__ = _load
