"""JSON-RPC 2.0 with an agent process, which both answers our requests and makes its own."""

from abc import abstractmethod
from collections.abc import Iterator
from itertools import count
from typing import Any

from ..contract import AgentError
from ..reading.json_values import Json, parse, table
from .driver import Driver
from .pipes import AgentProcess

CLIENT_INFO = {"name": "turnwire", "version": "1"}
METHOD_NOT_FOUND = {"code": -32601, "message": "Method not found"}
MAX_WRAPPERS = 4
REASON_CHARACTERS = 1_000


class RpcError(AgentError):
    def __init__(self, agent: str, error: Any) -> None:
        error = error if isinstance(error, dict) else {"message": error}
        summary, reason = str(error.get("message")), _reason(error.get("data"))
        super().__init__(f"{agent}: {summary}" if reason in summary else f"{agent}: {summary}: {reason}")
        self.code = error.get("code")


class RpcDriver(Driver):
    def __init__(self, process: AgentProcess, launch: object) -> None:
        super().__init__(process, launch)
        self._ids = count(1)

    @abstractmethod
    def serve(self, method: str, params: Json) -> Json | None:
        """The result for a request from the agent, or None for a method that we do not have."""

    def notify(self, method: str, params: Json) -> None:
        self._send(method=method, params=params)

    def request(self, method: str, params: Json) -> int:
        """Send a request, and return its id without waiting."""
        self._send(id=(request := next(self._ids)), method=method, params=params)
        return request

    def call(self, method: str, params: Json) -> Json:
        """Wait for a request's result. Notifications that come first, such as a replay, are dropped."""
        exchange = self.exchange(self.request(method, params))
        return next(payload for method, payload in exchange if method is None)

    def exchange(self, request: int) -> Iterator[tuple[str | None, Json]]:
        """The agent's messages as `(method, params)`, and the result of `request` as `(None, result)`.

        A request of the agent's is served after it has been yielded, so that the events that it
        gives rise to come before the approval that it waits for.
        """
        while True:
            match message := self.receive():
                case {"method": str(method)}:  # matched first, because the agent's request ids can equal ours
                    params = table(message, "params")
                    yield method, params
                    if "id" in message:
                        self._reply(message["id"], self.serve(method, params))
                case {"id": answered, "error": error} if answered == request and error is not None:
                    raise RpcError(self.process.name, error)
                case {"id": answered, "result": _} if answered == request:
                    yield None, table(message, "result")

    def _reply(self, request: object, result: Json | None) -> None:
        if result is None:
            self._send(id=request, error=METHOD_NOT_FOUND)
        else:
            self._send(id=request, result=result)

    def _send(self, **message: object) -> None:
        self.process.send({"jsonrpc": "2.0", **message})


def _reason(data: object) -> str:
    """Many agents say only "Internal error", and put the reason in `data`, each in a shape of its own."""
    for _ in range(MAX_WRAPPERS):
        if isinstance(data, str):
            data = parse(data.encode()) or data  # it may be the body of a model's response
        if isinstance(data, dict):
            data = next(filter(None, map(data.get, ("message", "details", "error", "errorName"))), data)
    return str(data or "")[:REASON_CHARACTERS]
