"""The runtime for any OpenAI-compatible model server, with the operator's functions as tools.

Start with `adapter.py`, which holds the tool loop. `chat_messages.py` turns history into a request's
messages, and `model_server.py` sends the request and retries it.
"""

from .adapter import OpenAI, OpenAISettings

__all__ = ["OpenAI", "OpenAISettings"]
