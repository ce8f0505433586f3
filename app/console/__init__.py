"""The web console: a static client of the chat API, and the route that renders its Markdown."""

from .routes import blueprint

__all__ = ["blueprint"]
