"""The gateway's HTTP endpoints, and what their refusals mean."""

from collections.abc import Iterator
from contextlib import contextmanager

from pydantic import AnyHttpUrl

from ..reading.json_values import Json, first_text, parse
from ..turn import Cancel
from ..upstream.connections import Upstream
from ..upstream.dialer import Unreachable
from ..upstream.parts import Content
from ..upstream.providers.wording import explain
from ..upstream.response import Response, UpstreamError

ENDPOINT = "/v1/chat/completions"
#: The gateway's name for whichever agent is its default.
DEFAULT = "default"
MAIN = "main"


class UnknownAgent(UpstreamError):
    """The gateway has no agent of that name, and has not kept the prompt."""


class Gateway:
    def __init__(self, url: AnyHttpUrl, token: str) -> None:
        self._upstream = Upstream(url, ENDPOINT)
        self._login = {"Authorization": f"Bearer {token}"} if token else {}

    @contextmanager
    def prompt(self, agent: str, key: str, system: str, said: Content, cancel: Cancel) -> Iterator[Response]:
        """The gateway adds `system` to its own system prompt, for this request only."""
        opening = [{"role": "system", "content": system}] if system else []
        body = {
            "model": f"openclaw/{agent}",
            "stream": True,
            "stream_options": {"include_usage": True},
            "messages": [*opening, {"role": "user", "content": said}],
        }
        headers = {**self._login, "x-openclaw-session-key": key}
        with self._upstream.request(ENDPOINT, headers, cancel, body) as response:
            if not response.is_stream:
                raise _refusal(response.status, response.read())
            yield response

    def probe(self) -> None:
        # A request with no messages passes all the checks that a turn must pass, and then gets a 400.
        status, body = self._upstream.probe(ENDPOINT, self._login, {"messages": []})
        if status != 400:
            raise _refusal(status, body)

    def last_messages(
        self, key: str, count: int, cancel: Cancel, before: int | None = None
    ) -> list[Json] | None:
        """The end of a session, or of its part `before` a position. None if the gateway is too old to say."""
        cursor = f"&cursor={before}" if before else ""
        match self._ask(f"/sessions/{key}/history?limit={count}{cursor}", cancel):
            case {"error": {"type": "not_found"}}:
                return []
            case {"messages": list(messages)}:
                return [message for message in messages if isinstance(message, dict)]
        return None

    def may_have(self, key: str, cancel: Cancel) -> bool:
        error = self._ask(f"/sessions/{key}/history?limit=1", cancel).get("error")
        return first_text(error, "type") != "not_found"

    def invoke(self, agent: str, tool: str, arguments: Json, cancel: Cancel) -> Json:
        """The result of one of an agent's tools, which the token may call with no turn."""
        body = {"agentId": agent, "tool": tool, "args": arguments}
        with self._upstream.request("/tools/invoke", self._login, cancel, body) as response:
            reply = response.read()
        match parse(reply):
            case {"result": {"details": dict(details)}}:
                return details
        raise UpstreamError(f"answered {response.status} to a call of its tool {tool}: {explain(reply)}")

    def default_agent(self, cancel: Cancel) -> str:
        """The agent that the gateway calls its default, or else `main`.

        A session's key has to name its agent, so the gateway cannot be left to choose.
        """
        listed = self._ask("/v1/models", cancel).get("data")
        models = [first_text(model, "id") for model in listed] if isinstance(listed, list) else []
        agents = [agent for model in models if (agent := model.partition("/")[2]) not in ("", DEFAULT)]
        # The default is listed first, if there is one.
        if len(agents) == 1 or (agents and self._has_default(cancel)):
            return agents[0]
        if agents and MAIN not in agents:
            choices = ", ".join(f"openclaw/{agent}" for agent in agents)
            raise UpstreamError(f"has no default agent. Set the prompt's `model` to one of {choices}.")
        return MAIN

    def describe(self, error: UpstreamError) -> str:
        message = f"The OpenClaw gateway at {self._upstream.root} {error}"
        if isinstance(error, Unreachable):
            message += ". Start it with `openclaw gateway run`, or set OPENCLAW_API_URL to where it listens."
        return message

    def _has_default(self, cancel: Cancel) -> bool:
        """The gateway finds the agent before it finds that a request has no messages."""
        refusal = self._ask(ENDPOINT, cancel, {"model": f"openclaw/{DEFAULT}", "messages": []})
        return "messages" in first_text(refusal.get("error"), "message")

    def _ask(self, path: str, cancel: Cancel, body: Json | None = None) -> Json:
        with self._upstream.request(path, self._login, cancel, body) as response:
            return parse(response.read()) or {}


def _refusal(status: int, body: bytes) -> UpstreamError:
    if status in (401, 403):
        return UpstreamError(
            f"refused the token ({explain(body)}). Set OPENCLAW_GATEWAY_TOKEN to the gateway's token, "
            "which is gateway.auth.token in its openclaw.json."
        )
    if status in (404, 405):
        return UpstreamError(
            "has no chat endpoint. Set gateway.http.endpoints.chatCompletions.enabled to true in its "
            "openclaw.json and restart it, or correct OPENCLAW_API_URL."
        )
    if status < 400:
        return UpstreamError(f"answered {status} with no event stream. Check OPENCLAW_API_URL.")
    kind = UnknownAgent if b"Unknown agent" in body else UpstreamError
    return kind(f"answered {status}: {explain(body)}")
