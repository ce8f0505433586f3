"""Chores: turns whose words and tool calls all follow from a name, so an agent needs no memory to do one.

Each word, and each call's one argument, is a mark such as `chore1x2x3:7`. Whatever an agent is shown of a
turn therefore tells it which chore that is, and how far it has come.
"""

import os
import random
import re
from typing import NamedTuple

MARK = re.compile(r"(chore[\dx]+)(?::(\d+))?")
#: The variable that names the file in which everyone notes what they did.
DIARY = "CHORE_DIARY"


class Step(NamedTuple):
    mark: str
    #: None for a word. `act` and `sh` need a yes, and `look` does not.
    tool: str | None
    #: How long the step takes.
    seconds: float


def steps_of(name):
    chance, tools = random.Random(name), []
    for _ in range(chance.randint(1, 3)):
        tools += [None] * chance.randint(0, 8)
        tools += chance.choices(["act", "sh", "look"], k=chance.randint(1, 2))
    tools += [None] * chance.randint(1, 8)
    return [
        Step(f"{name}:{index}", tool, chance.choice([0, 0.3, 0.6] if tool else [0, 0.02, 0.06]))
        for index, tool in enumerate(tools)
    ]


def step_at(mark):
    name, index = mark.split(":")
    return steps_of(name)[int(index)]


def steps_after(shown):
    """What is left of the last chore that the text mentions, after the furthest step that it shows."""
    marks = MARK.findall(shown)
    name = marks[-1][0]
    done = [int(index) for chore, index in marks if chore == name and index]
    return steps_of(name)[max(done, default=-1) + 1 :]


def note(*words, diary=None):
    """One write in append mode, so the lines of all processes are whole and in the order of events."""
    with open(diary or os.environ[DIARY], "ab", buffering=0) as file:  # noqa: PTH123
        file.write(f"{' '.join(map(str, words))}\n".encode())
