"""The operator's Python functions, as tools that a model can call.

Start with `toolbox.py`, which checks, gates and runs a call. `schemas.py` describes a function to the model,
`arguments.py` reads what the model passes, and `results.py` writes what it gets back.
"""

from .arguments import NOT_AN_OBJECT, as_object, rounding_problem
from .results import FunctionResult
from .toolbox import TOOL_NAME, Toolbox, check_callable, declare, read_only

__all__ = [
    "NOT_AN_OBJECT",
    "TOOL_NAME",
    "FunctionResult",
    "Toolbox",
    "as_object",
    "check_callable",
    "declare",
    "read_only",
    "rounding_problem",
]
