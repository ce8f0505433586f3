"""The adapter contract. What this module exports is all that a plug-in needs, and is kept stable."""

from .attachments import Attachment
from .contract import Adapter, AgentError, AgentSettings, Readiness
from .events import (
    EndSession,
    File,
    Handoff,
    LengthLimit,
    Output,
    Reasoning,
    Retraction,
    State,
    Text,
    ToolCall,
    ToolResult,
    Usage,
)
from .functions import read_only
from .history import Message
from .resumption import Resumption
from .turn import Permission, Question, Turn

__all__ = [
    "Adapter",
    "AgentError",
    "AgentSettings",
    "Attachment",
    "EndSession",
    "File",
    "Handoff",
    "LengthLimit",
    "Message",
    "Output",
    "Permission",
    "Question",
    "Readiness",
    "Reasoning",
    "Resumption",
    "Retraction",
    "State",
    "Text",
    "ToolCall",
    "ToolResult",
    "Turn",
    "Usage",
    "read_only",
]
