"""The chat API: post a prompt, read its stream, and look back at sessions."""

from . import files, prompts, sessions, streams, turns, usage
from .protocol import blueprint

__all__ = ["blueprint", "files", "prompts", "sessions", "streams", "turns", "usage"]
