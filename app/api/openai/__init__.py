"""OpenAI's chat-completions API, in which each agent is a model."""

from .routes import blueprint

__all__ = ["blueprint"]
