"""The Conversations API: a conversation is a session, with its modes, approvals and live stream."""

from . import conversations, messages, modes
from .protocol import blueprint

__all__ = ["blueprint", "conversations", "messages", "modes"]
