"""The Vercel AI SDK's UI message stream, which `useChat` and assistant-ui read. Start with `routes.py`."""

from .routes import blueprint

__all__ = ["blueprint"]
