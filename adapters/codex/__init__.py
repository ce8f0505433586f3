"""The Codex runtime.

Start with `adapter.py`, which starts the program, and `driver.py`, which runs turns on the connection in
`app_server.py`. `options.py` sets a thread up, `tools.py` offers it the operator's functions and MCP servers,
`modes.py` makes Codex ask, and `restraint.py` takes its own tools away. `translate.py` turns notifications
into events, with the token counts of `usage.py`, and `instructions.py` finds a project's AGENTS.md.

Codex's files are the subject of `account.py` (the server account's settings), `home.py` (a customer's own),
`conventions.py` and `rollout.py` (transcripts), `erasure.py` and `databases.py`. `relayed.py` finds the model
provider for a sandbox.
"""

from .adapter import Codex
from .options import CodexSettings

__all__ = ["Codex", "CodexSettings"]
