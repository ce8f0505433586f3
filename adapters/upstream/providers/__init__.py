"""What differs between the servers that speak chat completions, with no I/O.

No server is recognised by its address, since gateways hide that. Each difference is recognised by what the
server sends. Start with `replies.py`, for the shapes of an answer. `wording.py` tells what an error means,
and `workarounds.py` changes a request that a server refused. `docs/openai-agents.md` says where each fact
comes from.
"""
