"""What the runtimes that run as a child process share.

Start with `adapter.py`, their base class, which starts a process, reuses it and ends it. A `Driver`
(`driver.py`) speaks one runtime's protocol over the process's `pipes.py`, perhaps in `jsonrpc.py`.

Before a start, `environment.py` picks the variables, `homes.py` readies a user's own home, and `sandbox/`
confines the process. `interpreter.py` finds a Python for the small programs that run beside it.

During a turn, `versions.py` refuses an old program, `answer_text.py` joins its messages, and `mcp.py` offers
it our functions. `permissions.py` describes its tool calls for approval, with the help of `shell_reads.py`.

At the end, `tree.py` and `orphans.py` end everything that the process started.
"""
