"""What the runtimes that run as a child process share.

Start with `adapter.py`, their base class, which starts a process, reuses it and ends it. A `Driver`
(`driver.py`) speaks one runtime's protocol over the process's `pipes.py`. `tree.py` and `orphans.py` end
everything that a process started, and `permissions.py` describes its tool calls for approval. `versions.py`
refuses an old program. `homes.py` starts one in a user's own home, and `mcp.py` offers it our functions.
`sandbox/` confines it.
"""
