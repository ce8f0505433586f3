"""The OpenClaw gateway, through its chat-completions endpoint."""

import re
import secrets
from collections.abc import Iterator

from pydantic import AnyHttpUrl, SecretStr

from ..contract import Adapter, AgentError, AgentSettings, Readiness
from ..events import Output, State
from ..reading.json_values import parse
from ..turn import Turn
from ..upstream.completions import Completion, explain
from ..upstream.connections import ServerUrl, Upstream
from ..upstream.dialer import Unreachable
from ..upstream.interruptible import Cancelled
from ..upstream.response import CutShort, UpstreamError
from .conventions import OpenClawConventions

ENDPOINT = "/v1/chat/completions"
DEFAULT_AGENT = "main"

_NAME = re.compile(r"[a-z0-9][a-z0-9_-]{0,63}")
_SESSION_KEY = re.compile(r"agent:(?P<agent>[a-z0-9_-]+):[\w:.@+-]+", re.ASCII)


class OpenClawSettings(AgentSettings):
    url: ServerUrl = AnyHttpUrl(f"http://127.0.0.1:18789{ENDPOINT}")
    token: SecretStr | None = None


class OpenClaw(Adapter):
    """The gateway keeps the conversation, so a turn sends it only what it has not seen."""

    Settings = OpenClawSettings
    settings: OpenClawSettings

    # The endpoint shows only the answer, and the gateway's own policy decides what runs.
    modes = ("autonomous",)
    cannot = frozenset({"tools", "approvals", "questions", "reasoning", "files", "handoffs", "skills"})
    conventions = OpenClawConventions()

    def __init__(self, settings: OpenClawSettings | None = None) -> None:
        super().__init__(settings)
        self._upstream = Upstream(self.settings.url, ENDPOINT)
        token = self.settings.token.get_secret_value().strip() if self.settings.token else ""
        self._login = {"Authorization": f"Bearer {token}"} if token else {}

    def check_model(self, model: str) -> str | None:
        """Front ends also send the names of LLMs here, which mean nothing to the gateway."""
        runtime, _, agent = model.strip().lower().partition("/")
        if runtime != "openclaw" or not agent:
            return None
        if not _NAME.fullmatch(agent):
            raise ValueError("model must be openclaw/<agent>, a name of letters, digits, _ and -")
        return f"openclaw/{DEFAULT_AGENT if agent == 'default' else agent}"

    def run(self, turn: Turn) -> Iterator[Output]:
        try:
            agent, key, prompt = self._address(turn)
            body = {
                "model": f"openclaw/{agent}",
                "stream": True,
                "stream_options": {"include_usage": True},
                "messages": [{"role": "user", "content": prompt}],
            }
            headers = {**self._login, "x-openclaw-session-key": key}
            with self._upstream.request(ENDPOINT, headers, turn.cancel, body) as response:
                if not response.is_stream:
                    raise _refusal(response.status, response.read())
                events = Completion(turn.max_line_bytes).events(response)
                # The gateway answers 200 at once. Only output shows that it has kept the prompt.
                first = next(events, None)
                yield State({"session": key})
                if first:
                    yield first
                    yield from events
        except Cancelled:
            return
        except UpstreamError as error:
            if isinstance(error, CutShort):
                # Give up the session: after a restart, the gateway answers again in it, and the user never
                # sees that answer.
                yield State({})
            raise AgentError(self._describe(error)) from error

    def check(self) -> Readiness:
        try:
            # A request with no messages passes all the checks that a turn must pass, and then gets a 400.
            status, body = self._upstream.probe(ENDPOINT, self._login, {"messages": []})
            if status != 400:
                raise _refusal(status, body)
        except UpstreamError as error:
            return Readiness(ready=False, detail=self._describe(error))
        return Readiness(ready=True)

    def _address(self, turn: Turn) -> tuple[str, str, str]:
        """The gateway's agent and session key for this turn, and the text to send there."""
        known = _SESSION_KEY.fullmatch(str(turn.state.get("session", "")))
        agent = known["agent"] if known else DEFAULT_AGENT
        if turn.model:
            agent = turn.model.removeprefix("openclaw/")
        if known and known["agent"] == agent and (prompt := self._resume(known[0], turn)) is not None:
            return agent, known[0], prompt

        # The gateway lower-cases keys, so only an id that is already in lower case gives a unique key.
        name = turn.session_id if _NAME.fullmatch(turn.session_id) else "session"
        if not (turn.opens_session and name == turn.session_id):
            name += f"-{secrets.token_hex(6)}"
        return agent, f"agent:{agent}:web:{name}", turn.prompt(resumed=False)

    def _resume(self, key: str, turn: Turn) -> str | None:
        """The text that continues the gateway's session, or None if the gateway has lost it.

        The gateway has to be asked first, because an unknown key silently starts an empty conversation.
        """
        with self._upstream.request(f"/sessions/{key}/history?limit=1", self._login, turn.cancel) as response:
            body = response.read()
        match parse(body):
            case {"error": {"type": "not_found"}} | {"messages": []}:
                return None
        return turn.prompt(resumed=True)  # also on a gateway too old to have this endpoint

    def _describe(self, error: UpstreamError) -> str:
        message = f"The OpenClaw gateway at {self._upstream.root} {error}"
        if isinstance(error, Unreachable):
            message += ". Start it with `openclaw gateway run`, or set OPENCLAW_API_URL to where it listens."
        return message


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
    return UpstreamError(f"answered {status}: {explain(body)}")
