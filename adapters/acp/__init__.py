"""The runtime for any agent that speaks the Agent Client Protocol, such as opencode.

Start with `adapter.py`, which starts the agent, and `driver.py`, which talks to it. `translate.py` turns its
messages into events. The operator's functions reach it through `function_server.py` and `bridge.py`. The
modules named after opencode have what is particular to that agent. `relayed.py` finds the model providers for
a sandbox.
"""

from .adapter import Acp, AcpSettings

__all__ = ["Acp", "AcpSettings"]
