"""Puts a reply's tool calls together from their fragments, with no I/O.

OpenAI gives each call its own `index`, and an id and a name in its first fragment only. Other servers leave
out the index or the id, give all calls the same one, make a new id for each fragment, or repeat the name. So
only a name can begin a call.

A name and a new id with no arguments are either a call of their own, or the first or last fragment of a
neighbour. They count as a call unless the rest of the reply shows that the server renews its ids.
"""

import json
from dataclasses import dataclass, field
from itertools import groupby

from ..reading.json_values import Json, mend, parse
from ..reading.numbers import parse_exactly

STANDARD_FIELDS = {"index", "id", "type", "function"}


@dataclass(slots=True)
class RequestedCall:
    """A tool call that the model asks for."""

    id: str
    index: object = None
    name: str = ""
    fragments: list[str] = field(default_factory=list)
    #: Whether the arguments so far end in a brace, which is cheaper to know than whether they are whole.
    is_closed: bool = False
    #: What else the server put on the call, such as Gemini's signature.
    extras: Json = field(default_factory=dict)
    #: The earlier call that has this one's name, index and id.
    twin: "RequestedCall | None" = None

    @property
    def arguments(self) -> str:
        return mend("".join(self.fragments))

    @property
    def is_whole(self) -> bool:
        return self.is_closed and parse(self.arguments.encode()) is not None

    @property
    def is_echo(self) -> bool:
        """Whether this adds nothing to the reply. Running it would run its twin's tool a second time."""
        if not self.fragments:
            return bool(self.twin) or not self.name
        return bool(self.twin and self.id and _meaning(self.twin.arguments) == _meaning(self.arguments))

    def extend(self, arguments: str) -> None:
        if arguments.strip():
            self.is_closed = arguments.rstrip().endswith("}")
        if arguments.strip() or (arguments and self.fragments):
            self.fragments.append(arguments)


class CallAssembler:
    def __init__(self) -> None:
        self._calls: list[RequestedCall] = []
        self._by_index: dict[object, RequestedCall] = {}
        self._by_index_and_id: dict[tuple[object, str], RequestedCall] = {}
        #: Whether a fragment with a new id has continued a call.
        self._renews_ids = False

    @property
    def calls(self) -> list[RequestedCall]:
        calls = [call for call in self._calls if not call.is_echo]
        # A server that gives its calls different indexes would have given a new call a new one.
        renews_ids = self._renews_ids or len({call.index for call in calls}) > 1
        runs = (list(run) for _, run in groupby(calls, lambda call: (call.index, call.name)))
        return [call for run in runs for call in (_filled(run) if renews_ids or _is_framed(run) else run)]

    def add(self, fragment: Json) -> None:
        index, call_id = fragment.get("index"), mend(fragment.get("id") or "")
        function = fragment.get("function") or {}
        name, arguments = mend(function.get("name") or ""), function.get("arguments") or ""
        if not isinstance(arguments, str):
            arguments = json.dumps(arguments)

        call = self._by_index_and_id.get((index, call_id)) or self._by_index.get(index)
        if call is None and not name and arguments and self._calls and not self._calls[-1].is_whole:
            call = self._calls[-1]
        if call and _replaces_placeholder(call, call_id, name, arguments):
            call.fragments.clear()
        # Whether the fragment's index or id says that it belongs to that call.
        labelled = call is not None and (call_id == call.id if call_id else index is not None)
        if call is None or _begins_another(call, call_id, name, arguments, labelled=labelled):
            twin = call if call and labelled and name == call.name else None
            self._calls.append(call := RequestedCall(call_id, index, twin=twin))
        elif call.id and call_id and (index, call_id) not in self._by_index_and_id:
            self._renews_ids = True
        self._by_index[index] = call
        if call_id:
            self._by_index_and_id[index, call_id] = call

        call.id, call.name = call.id or call_id, call.name or name
        call.extras |= {key: value for key, value in fragment.items() if value and key not in STANDARD_FIELDS}
        call.extend(arguments)


def _replaces_placeholder(call: RequestedCall, call_id: str, name: str, arguments: str) -> bool:
    """Some servers open a call with `{}`, and send its arguments afterwards."""
    is_same_call = not name or bool(call_id and (call_id, name) == (call.id, call.name))
    return is_same_call and call.fragments == ["{}"] and arguments.lstrip().startswith("{")


def _begins_another(call: RequestedCall, call_id: str, name: str, arguments: str, *, labelled: bool) -> bool:
    if not (name and call.name):
        return False
    if name != call.name:
        return True
    if not call.fragments:
        return not labelled and bool(call_id or not arguments)
    # No object can follow a closing brace in the same arguments, even if the model got those wrong.
    return call.is_whole or (call.is_closed and bool(parse(arguments.encode())))


def _is_framed(run: list[RequestedCall]) -> bool:
    """Whether these look like one call's opening, its arguments and its end."""
    return [bool(call.fragments) for call in run] == [False, True, False]


def _filled(run: list[RequestedCall]) -> list[RequestedCall]:
    """The calls that have arguments, or else the first. The others were only their fragments."""
    calls = [call for call in run if call.fragments] or run[:1]
    calls[0].extras = run[0].extras | calls[0].extras
    return calls


def _meaning(arguments: str) -> object:
    try:
        return parse_exactly(arguments)
    except ValueError:
        return arguments
