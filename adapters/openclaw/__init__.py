"""The OpenClaw runtime.

Start with `adapter.py`, which calls the gateway. `conventions.py` reads its transcripts, and says how the
chat API treats its sessions.
"""

from .adapter import OpenClaw, OpenClawSettings

__all__ = ["OpenClaw", "OpenClawSettings"]
