"""The operator's Python functions, as tools that a model can call."""

import functools
import inspect
import logging
import re
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, ParamSpec, TypeVar, get_type_hints

from pydantic import ConfigDict, Field, PydanticUserError, ValidationError, create_model
from pydantic_core import to_json

from .contract import Refused
from .events import File, Output, ToolCall, ToolResult
from .interruptible import Cancelled, interruptibly
from .reading.json_values import mend
from .turn import Permission, Turn

P = ParamSpec("P")
T = TypeVar("T")

TOOL_NAME = re.compile(r"[A-Za-z0-9_-]{1,64}")  # what OpenAI's API accepts
NOT_AN_OBJECT = "Invalid arguments: they must be one JSON object."

log = logging.getLogger(__name__)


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
class FunctionResult:
    """What the model is told of a call."""

    output: str
    failed: bool = False
    file: File | None = None


def _peeled(function: Callable[..., Any]) -> tuple[list["functools.partial[Any]"], Callable[..., Any]]:
    """Any partials, from the outermost, and the function that they call."""
    partials = []
    while isinstance(found := inspect.unwrap(function, stop=_is_partial), functools.partial):
        partials.append(found)
        function = found.func
    return partials, function


def _is_partial(function: object) -> bool:
    return isinstance(function, functools.partial)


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
        fields: dict[str, Any] = {}
        for name, parameter in parameters.items():
            if parameter.kind not in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY):
                raise ValueError(f"its parameter {name} cannot be passed by name")
            if name not in self._turn_parameters:
                default = ... if parameter.default is parameter.empty else parameter.default
                # The prefix allows parameter names that pydantic reserves, such as `schema` and `json`.
                fields[f"arg_{name}"] = (Annotated[hints.get(name, Any), Field(alias=name)], default)
        self._arguments = create_model(self.name, __config__=ConfigDict(extra="forbid"), **fields)
        documented = [*(vars(each).get("__doc__") for each in partials), inspect.getdoc(function)]
        self.description: str = next(filter(None, documented), "")
        self.schema = self._arguments.model_json_schema()

    def bind(self, arguments: dict[str, Any], turn: Turn) -> Callable[[], FunctionResult]:
        """The call, ready to run. A `ValueError` tells the model what is wrong with its arguments."""
        try:
            valid = self._arguments.model_validate(arguments)
        except ValidationError as error:
            problems = (f"{'.'.join(map(str, e['loc']))}: {e['msg']}" for e in error.errors())
            raise ValueError("; ".join(problems)) from error
        keywords = {name.removeprefix("arg_"): value for name, value in valid}
        return functools.partial(self._call, turn, keywords | dict.fromkeys(self._turn_parameters, turn))

    def _call(self, turn: Turn, keywords: dict[str, Any]) -> FunctionResult:
        try:
            # The result is encoded inside the context, because a host's objects may load their fields lazily.
            with turn.host_context():
                match self._function(**keywords):
                    case File(path):
                        shown = Path(path).name if turn.home else path  # a customer sees no server path
                        return FunctionResult(mend(f"Wrote {shown}"), file=File(mend(str(path))))
                    case str(text):
                        return FunctionResult(mend(text))
                    case value:
                        return FunctionResult(self._as_json(value))
        except Refused as refusal:
            return FunctionResult(mend(str(refusal)), failed=True)
        except (Exception, SystemExit) as error:
            # Log only the error's type. Its message may quote the conversation, which must stay out of logs.
            log.warning("The tool %s raised %s", self.name, type(error).__name__)
            return FunctionResult(mend(turn.describe_error(error)), failed=True)

    def _as_json(self, result: object) -> str:
        unknown_types: set[str] = set()

        def convert(value: object) -> object:
            # SQLAlchemy's rows have these two forms.
            if isinstance(value, Mapping):
                return dict(value)
            if callable(as_dict := getattr(value, "_asdict", None)):
                return as_dict()
            unknown_types.add(type(value).__name__)
            return str(value)

        encoded = to_json(result, fallback=convert)
        for name in sorted(unknown_types):
            log.warning(
                "The tool %s returned a value of type %s, which has no JSON form, so the model got only its "
                "str(). Return dicts, lists, dataclasses or pydantic models instead",
                self.name,
                name,
            )
        return encoded.decode()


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
    def characters(self) -> int:
        """Roughly how much the model reads to learn of these functions."""
        return sum(len(f"{each.name}{each.description}{each.schema}") for each in self)

    def call(
        self, turn: Turn, call_id: str, name: str, arguments: object
    ) -> Generator[Output, None, FunctionResult]:
        """Check a model's call, ask if the mode requires it, and run it. Raises `Cancelled` on a cancel.

        This yields all of the call's events, so the runtime's own account of the call must be left out.
        """
        turn.function_calls.add(call_id)
        yield ToolCall(call_id, name, arguments if isinstance(arguments, dict) else {})
        result = self._run(turn, call_id, name, arguments)
        yield ToolResult(call_id, name, result.output, result.failed)
        if result.file:
            yield result.file
        return result

    def _run(self, turn: Turn, call_id: str, name: str, arguments: object) -> FunctionResult:
        if not (function := self._by_name.get(name)):
            return FunctionResult(f"There is no tool named {name}.", failed=True)
        if not isinstance(arguments, dict):
            return FunctionResult(NOT_AN_OBJECT, failed=True)
        try:
            run = function.bind(arguments, turn)
        except ValueError as error:
            return FunctionResult(f"Invalid arguments: {error}", failed=True)
        permission = Permission(call_id, name, "other", [], arguments)
        if turn.clear(call_id) if function.read_only else turn.approve(permission):
            return interruptibly(run, turn.cancel)
        if turn.cancel.requested:
            raise Cancelled
        return FunctionResult(turn.denial(call_id), failed=True)
