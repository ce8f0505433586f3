"""The Codex runtime.

Start with `adapter.py`, which starts the program and talks to it. `translate.py` turns its notifications
into events, and `conventions.py` reads its transcripts.
"""

from .adapter import Codex, CodexSettings

__all__ = ["Codex", "CodexSettings"]
