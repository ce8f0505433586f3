"""An operator's application for chores. Its functions and its `after_turn` note each time that they run."""

import time
import zlib

from flask import Flask

from tests.support import chores
from turnwire import Turnwire
from turnwire.adapters import read_only


def act(mark: str) -> str:
    """Change something."""
    chores.note("ran", mark)
    time.sleep(chores.step_at(mark).seconds)
    return f"did {mark}"


@read_only
def look(mark: str) -> str:
    """Look something up."""
    return act(mark)


app = Flask(__name__)


@Turnwire(app).after_turn
def report(answer):
    chores.note("reported", answer.stream_id, answer.outcome, zlib.crc32(answer.text.encode()))
