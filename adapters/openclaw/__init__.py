"""The OpenClaw runtime.

Start with `adapter.py`, which runs a turn through the endpoints in `gateway.py`. `usage.py` counts its
model calls. `conventions.py` reads the gateway's transcripts, and says how the chat API treats its sessions.
`erasure.py` deletes them.
"""

from .adapter import OpenClaw, OpenClawSettings

__all__ = ["OpenClaw", "OpenClawSettings"]
