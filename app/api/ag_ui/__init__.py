"""AG-UI, which `HttpAgent` and CopilotKit read. Start with `routes.py`."""

from .routes import blueprint

__all__ = ["blueprint"]
