"""Checks, gates and runs the calls of the operator's functions."""

import functools
import inspect
import logging
import re
from collections.abc import Callable, Generator, Iterable, Iterator
from dataclasses import dataclass, is_dataclass, replace
from typing import Any, ParamSpec, TypeVar, get_type_hints

from pydantic import BaseModel, PydanticUserError

from ..contract import Refused
from ..events import Output, ToolCall, ToolResult, utf8_size
from ..interruptible import Cancelled, interruptibly
from ..reading.json_values import Json, mend
from ..reading.numbers import storable
from ..turn import Permission, Turn
from .arguments import NOT_AN_OBJECT, InvalidArguments, Parameters, as_object, fields_of
from .results import FunctionResult, is_orm_row, result_of

P = ParamSpec("P")
T = TypeVar("T")

TOOL_NAME = re.compile(r"[A-Za-z0-9_-]{1,64}")  # what OpenAI's API accepts

log = logging.getLogger(__package__)


def read_only(function: Callable[P, T]) -> Callable[P, T]:
    """Mark a tool that changes nothing, so that it runs without asking in every execution mode."""

    @functools.wraps(function)
    def marked(*args: P.args, **kwargs: P.kwargs) -> T:
        return function(*args, **kwargs)

    vars(marked)["turnwire_read_only"] = True
    return marked


def _is_lazy(function: object) -> bool:
    """Whether calling it runs none of its body."""
    kinds = inspect.iscoroutinefunction, inspect.isgeneratorfunction, inspect.isasyncgenfunction
    return any(is_kind(function) for is_kind in kinds)


def check_callable(function: Any, role: str, *parameters: str) -> None:
    """A wrong function would otherwise show itself only at the first turn, or be skipped without a sign."""
    if _is_lazy(function):
        raise ValueError(f"{role} must be a plain function, not an async one or a generator")
    try:
        inspect.signature(function, follow_wrapped=False).bind(*parameters)
    except TypeError:
        raise ValueError(f"{role} must take ({', '.join(parameters)})") from None
    except ValueError:  # a built-in function that has no signature
        return


def declare(name: str, description: str, parameters: dict[str, Any] | None = None) -> dict[str, Any]:
    """A tool, as a chat-completions request lists it."""
    parameters = parameters or {"type": "object", "properties": {}}
    return {
        "type": "function",
        "function": {"name": name, "description": description, "parameters": parameters},
    }


@dataclass(slots=True)
class CheckedCall:
    """A call whose arguments are valid."""

    #: The arguments as the function will use them, for the user to approve.
    arguments: Json
    run: Callable[[], FunctionResult]


def _peeled(function: Callable[..., Any]) -> tuple[list["functools.partial[Any]"], Callable[..., Any]]:
    """Any partials, from the outermost, and the function that they call."""
    partials = []
    while isinstance(found := inspect.unwrap(function, stop=_is_partial), functools.partial):
        partials.append(found)
        function = found.func
    return partials, function


def _is_partial(function: object) -> bool:
    return isinstance(function, functools.partial)


def _holds_orm_row(keywords: Json) -> bool:
    pending: list[object] = [keywords]
    seen: set[int] = set()  # a validator may link a child to its parent
    for value in pending:
        if is_orm_row(value):
            return True
        if id(value) not in seen:
            seen.add(id(value))
            match value:
                case dict():
                    pending += value.values()
                case list() | tuple() | set() | frozenset() | BaseModel():
                    pending += value
                case _ if is_dataclass(value):
                    pending += fields_of(value).values()
    return False


class Function:
    """A function's signature is the tool's schema, and its docstring the description."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        partials, innermost = _peeled(function)
        named = (getattr(layer, "__name__", None) for layer in (*partials, innermost))
        self.name: str = next(filter(None, named), repr(function))
        self.read_only = any(getattr(layer, "turnwire_read_only", False) for layer in (function, innermost))
        try:
            self._inspect(partials, innermost)
        except (ValueError, TypeError, NameError, PydanticUserError) as error:
            raise ValueError(f"{self.name} cannot be a tool: {str(error).splitlines()[0]}") from error

    def _inspect(self, partials: list["functools.partial[Any]"], function: Callable[..., Any]) -> None:
        if not TOOL_NAME.fullmatch(self.name):
            raise ValueError("it needs a name of at most 64 letters, digits and underscores")
        if _is_lazy(inspect.unwrap(function)):
            raise ValueError("it must be a plain function, not an async one or a generator")

        # What a partial has bound, such as a tenant, is not the model's to see or to replace.
        bound = {name for each in partials for name in each.keywords}
        positions = sum(len(each.args) for each in partials)
        parameters = dict(list(inspect.signature(function).parameters.items())[positions:])
        parameters = {name: parameter for name, parameter in parameters.items() if name not in bound}
        hints = get_type_hints(function, include_extras=True)
        self._turn_parameters = [name for name in parameters if hints.get(name) in (Turn, Turn | None)]
        declared = {}
        for name, parameter in parameters.items():
            if parameter.kind not in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY):
                raise ValueError(f"its parameter {name} cannot be passed by name")
            if name not in self._turn_parameters:
                default = ... if parameter.default is parameter.empty else parameter.default
                declared[name] = hints.get(name, Any), default
        self._parameters = Parameters(self.name, declared)
        documented = [*(vars(each).get("__doc__") for each in partials), inspect.getdoc(function)]
        self.description: str = next(filter(None, documented), "")
        self.schema = self._parameters.schema

    def check(self, turn: Turn, arguments: Json) -> CheckedCall | FunctionResult:
        """The call, ready to run, or the failure that the model is told instead."""

        def validate() -> CheckedCall:
            keywords, shown = self._parameters.validate(arguments)
            return CheckedCall(shown, lambda: self._in_host(turn, lambda: run(keywords)))

        def run(keywords: dict[str, Any]) -> FunctionResult:
            # A row that a validator loaded has lost its session by now, and changes to it would not be saved.
            if _holds_orm_row(keywords):
                keywords, _ = self._parameters.validate(arguments)
            value = self._function(**keywords, **dict.fromkeys(self._turn_parameters, turn))
            return result_of(self.name, value, turn)  # in the context, since a row may load its fields lazily

        return self._in_host(turn, validate)

    def _in_host(self, turn: Turn, work: Callable[[], T]) -> T | FunctionResult:
        """Run the operator's code in a context of its own. Whatever it raises fails only the call."""
        try:
            with turn.host_context():
                return work()
        except (Refused, InvalidArguments) as refusal:
            return FunctionResult(str(refusal), failed=True)
        except BaseException as error:  # also `sys.exit` and `gevent.Timeout`, which `Exception` would miss
            # Log only the error's type. Its message may quote the conversation, which must stay out of logs.
            log.warning("The tool %s raised %s", self.name, type(error).__name__)
            return FunctionResult(turn.describe_error(error), failed=True)


class Toolbox:
    """An agent's functions. Every runtime calls them through `call`, and in no other way."""

    def __init__(self, functions: Iterable[Callable[..., Any]] = ()) -> None:
        self._by_name: dict[str, Function] = {}
        for function in map(Function, functions):
            if self._by_name.setdefault(function.name, function) is not function:
                raise ValueError(f"two tools are named {function.name}")

    def __iter__(self) -> Iterator[Function]:
        return iter(self._by_name.values())

    def __len__(self) -> int:
        return len(self._by_name)

    def __contains__(self, name: object) -> bool:
        return name in self._by_name

    @functools.cached_property
    def size(self) -> int:
        """Roughly how much the model reads to learn of these functions."""
        return sum(utf8_size(f"{each.name}{each.description}{each.schema}") for each in self)

    def call(
        self, turn: Turn, call_id: str, name: str, arguments: object
    ) -> Generator[Output, None, FunctionResult]:
        """Check a model's call, ask if the mode requires it, and run it. Raises `Cancelled` on a cancel.

        The arguments may be JSON text. This yields all of the call's events, so the runtime's own account of
        the call must be left out.
        """
        turn.function_calls.add(call_id)
        given = as_object(arguments)
        yield ToolCall(call_id, name, storable(given or {}))
        result = self._run(turn, call_id, name, given)
        result = replace(result, output=turn.cut(mend(result.output)))
        yield ToolResult(call_id, name, result.output, result.failed)
        if result.file:
            yield result.file
        return result

    def _run(self, turn: Turn, call_id: str, name: str, arguments: Json | None) -> FunctionResult:
        if not (function := self._by_name.get(name)):
            return FunctionResult(f"There is no tool named {name}.", failed=True)
        if arguments is None:
            return FunctionResult(NOT_AN_OBJECT, failed=True)
        call = interruptibly(lambda: function.check(turn, arguments), turn.cancel)
        if isinstance(call, FunctionResult):
            return call
        permission = Permission(call_id, name, "other", [], call.arguments)
        if turn.clear(call_id) if function.read_only else turn.approve(permission):
            return interruptibly(call.run, turn.cancel)
        if turn.cancel.requested:
            raise Cancelled
        return FunctionResult(turn.denial(call_id), failed=True)
