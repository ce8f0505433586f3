"""The adapter contract. What this module exports is all that a plug-in needs, and is kept stable.

Start with `contract.py`. An `Adapter` is given a `Turn` (`turn.py`) and yields `events.py`, and `demo.py` is
a whole one. Each other built-in runtime has a folder, and builds on `process/` if it is a child process, or
on `upstream/` if it is an HTTP server. `registry.py` finds a runtime's adapter by its name.
"""

from .attachments import Attachment
from .contract import Adapter, AgentError, AgentSettings, Readiness
from .events import (
    Declined,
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
    "Declined",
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
