"""The chat API: post a prompt, read its stream, and look back at sessions."""

from . import sessions, streams, turns, usage
from .protocol import blueprint

__all__ = ["blueprint", "sessions", "streams", "turns", "usage"]
