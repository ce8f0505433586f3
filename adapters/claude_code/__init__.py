"""The Claude Code runtime.

Start with `adapter.py`, which starts the program, and `driver.py`, which talks to it. `translate.py` turns
its output into events, `usage.py` counts its model calls, and `permissions.py` describes its tool calls to
the execution mode. `mcp.py` gives it the operator's functions and servers, and `project.py` reads a
project's skills and rules. `account.py` finds the server account's files, `homes.py` lends its model provider
to customers' processes, and `clouds.py` lists the variables of cloud providers. `conventions.py` reads
Claude Code's transcripts, and `erasure.py` deletes them.
"""

from .adapter import ClaudeCode, ClaudeCodeSettings

__all__ = ["ClaudeCode", "ClaudeCodeSettings"]
