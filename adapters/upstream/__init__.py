"""What the runtimes that call a model server over HTTP share.

Start with `connections.py`, which sends a request that a cancel can stop, on a socket from `dialer.py` or
`tls.py`. The reply passes through `response.py` (HTTP), `sse.py` (Server-Sent Events), `completions.py` (chat
completions) and `tool_calls.py`, in that order. `usage.py` reads a count of tokens, `parts.py` puts a user's
files into a request, and `providers/` lists what differs from one server to another.
"""
