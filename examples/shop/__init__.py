"""A small shop with an assistant for its customers. `make shop` starts it. Start reading at assistant.py."""

from . import commands, pages
from .base import app

__all__ = ["app", "commands", "pages"]
