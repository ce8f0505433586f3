"""The runtime for any OpenAI-compatible model server, with the operator's functions as tools.

Start with `adapter.py`, which runs a turn as the loop in `tool_loop.py`. That gets each reply from
`dialogue.py`, which has `conversation.py` turn history into a request's messages, `fitting.py` shorten them,
and `model_server.py` send the request and retry it. `reply_text.py` tells a reply's reasoning from its
answer, and `replies.py` records a reply and reads it back from history.
"""

from .adapter import OpenAI, OpenAISettings

__all__ = ["OpenAI", "OpenAISettings"]
