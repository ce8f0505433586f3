"""Has an agent write its own greeting."""

from .agents import Agent
from .prompts import NewSession, Prompt

INSTRUCTION = (
    "A user has just opened a new conversation with you. Welcome them in one or two sentences,"
    " and say what you can help with. Use no tools, and reply with the welcome alone."
)


def prompt(agent: Agent) -> Prompt:
    """It runs in the strictest mode, in a temporary session that no list or export shows."""
    return Prompt(
        text=INSTRUCTION,
        agent=agent.name,
        new_session=NewSession(temporary=True),
        mode=agent.modes[0],
        hidden=True,
        lists_session=False,
    )
