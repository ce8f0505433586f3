"""The runtime for any agent that speaks the Agent Client Protocol, such as opencode.

Start with `adapter.py`, which starts the agent. `session.py` greets it and opens its session, and `driver.py`
sends it a prompt. `translate.py` turns its messages into events, with the token counts of `usage.py`. It
calls the operator's functions through `bridge.py` and `function_server.py`, and `function_calls.py` runs
them. `relayed.py` finds its model providers for a sandbox.

The modules named after opencode configure that agent, give it a plug-in, and read and erase its files.
"""

from .adapter import Acp, AcpSettings

__all__ = ["Acp", "AcpSettings"]
