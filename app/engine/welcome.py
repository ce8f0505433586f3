"""Has an agent write its own greeting."""

from .agents import Agent
from .engine import Engine
from .journal.answers import completed
from .prompts import NewSession, Prompt
from .users.keys import Caller

INSTRUCTION = (
    "A user has just opened a new conversation with you. Welcome them in one or two sentences,"
    " and say what you can help with. Use no tools, and reply with the welcome alone."
)


def write(engine: Engine, caller: Caller, agent: Agent) -> str:
    """Run the turn in the strictest mode, in a temporary session so that no history shows the instruction."""
    aside = NewSession(temporary=True)
    turn = engine.ask(
        caller, Prompt(text=INSTRUCTION, agent=agent.name, new_session=aside, mode=agent.modes[0])
    )
    return completed(engine.viewers.view(turn)).text.strip()
