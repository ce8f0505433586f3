"""The LiberClaw API: one conversation for each user and agent, with its files and pending messages."""

from . import chat, deliveries
from .protocol import blueprint

__all__ = ["blueprint", "chat", "deliveries"]
