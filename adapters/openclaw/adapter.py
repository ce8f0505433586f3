"""The OpenClaw gateway, through its chat-completions endpoint."""

import re
import secrets
from collections.abc import Collection, Generator, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from itertools import takewhile
from typing import Any

from pydantic import AnyHttpUrl, SecretStr

from ..attachments import Attachment
from ..blocks import file_blocks
from ..contract import Adapter, AgentError, Readiness, Unreadable
from ..events import LengthLimit, Output, State, Usage
from ..history import Message, with_transcript
from ..interruptible import Cancelled
from ..reading.json_values import Json, content_text
from ..recovery import Earlier, Recovery, Refusal, failure
from ..shaping import PromptSettings
from ..turn import Turn
from ..upstream.completions import Completion
from ..upstream.connections import ServerUrl
from ..upstream.parts import Content, content, file_part
from ..upstream.providers.wording import says_unreadable
from ..upstream.response import CutShort, Response, UpstreamError
from .conventions import OpenClawConventions
from .erasure import erase
from .gateway import DEFAULT, ENDPOINT, MAIN, Gateway, UnknownAgent
from .usage import Meter, position_of

#: How far back to look for the start of a turn that failed.
TURN_MESSAGES = 20
#: The endpoint's limits. A request may have 20 MiB, so as base64 the images leave over 1 MiB for text.
MAX_IMAGES = 8
MAX_IMAGE_BYTES = 10 * 2**20
MAX_TOTAL_BYTES = 14 * 2**20

_NAME = re.compile(r"[a-z0-9][a-z0-9_-]{0,63}")
_SESSION_KEY = re.compile(r"agent:(?P<agent>[a-z0-9_-]+):[\w:.@+-]+", re.ASCII)


class OpenClawSettings(PromptSettings):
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
    # The gateway's agent has a workspace of its own, perhaps on another machine.
    reads_workspace = False

    def __init__(self, settings: OpenClawSettings | None = None) -> None:
        super().__init__(settings)
        token = self.settings.token.get_secret_value().strip() if self.settings.token else ""
        self._gateway = Gateway(self.settings.url, token)

    def check_model(self, model: str) -> str | None:
        """Front ends also send the names of LLMs here, which mean nothing to the gateway."""
        model = model.strip().lower()
        if named := re.fullmatch(rf"(?:openclaw[/:]|agent:)({_NAME.pattern})", model):
            return f"openclaw/{named[1]}"
        if model.startswith("openclaw/") and model != "openclaw/":
            raise ValueError("model must be openclaw/<agent>, a name of letters, digits, _ and -")
        return None

    def takes(self, attachment: Attachment) -> bool:
        """The endpoint ignores any other file."""
        is_wanted = attachment.kind == "image" and "image" in self.settings.model_inputs
        return is_wanted and attachment.size <= MAX_IMAGE_BYTES

    def takes_together(self, attachments: Sequence[Attachment]) -> bool:
        return len(attachments) <= MAX_IMAGES and sum(each.size for each in attachments) <= MAX_TOTAL_BYTES

    def run(self, turn: Turn) -> Iterator[Output]:
        with suppress(Cancelled):
            exchange = _Exchange(self._gateway, turn, self.settings.prompt_for(turn))
            yield from Recovery(turn, exchange.attempt).run()

    def erase_sessions(self, sessions: Collection[str]) -> None:
        erase(self._gateway, sorted(filter(_SESSION_KEY.fullmatch, sessions)))

    def check(self) -> Readiness:
        try:
            self._gateway.probe()
        except UpstreamError as error:
            return Readiness(ready=False, detail=self._gateway.describe(error))
        return Readiness(ready=True)


class _Exchange:
    """One turn's requests to the gateway."""

    def __init__(self, gateway: Gateway, turn: Turn, system_prompt: str) -> None:
        self._system_prompt = system_prompt
        self._gateway = gateway
        self._turn = turn
        self._known = _SESSION_KEY.fullmatch(str(turn.state.get("session", "")))
        # The gateway lower-cases keys, so only an id that is already in lower case gives a unique key.
        self._name = turn.session_id if _NAME.fullmatch(turn.session_id) else "session"
        self._name_is_free = turn.opens_session and self._name == turn.session_id

    def attempt(self, state: Mapping[str, Any], earlier: Earlier) -> Generator[Output, None, None]:
        try:
            agent = self._agent()
            if state and (resumable := self._resumable(agent)):
                key, position = resumable
                yield from self._answer(agent, key, self._prompt_after(self._turn.missed()), position)
                return
            name, prompt = self._new_name(), self._prompt_after(earlier())
            try:
                yield from self._answer(agent, f"agent:{agent}:web:{name}", prompt)
            except UnknownAgent:
                # Most gateways have `main`, so it is tried without asking first.
                if self._turn.model or agent != MAIN:
                    raise
                agent = self._gateway.default_agent(self._turn.cancel)
                yield from self._answer(agent, f"agent:{agent}:web:{name}", prompt)
        except UpstreamError as error:
            kind = Unreadable if says_unreadable(message := self._gateway.describe(error)) else AgentError
            raise kind(message) from error

    def _prompt_after(self, earlier: list[Message]) -> Content:
        files = file_blocks(partial(file_part, self._turn), self._turn.attachments, earlier)
        return content(files, with_transcript(earlier, self._turn.text))

    def _agent(self) -> str:
        asked = (self._turn.model or "").removeprefix("openclaw/")
        if asked not in ("", DEFAULT):
            return asked
        if self._known:
            return self._known["agent"]
        return self._gateway.default_agent(self._turn.cancel) if asked else MAIN

    def _resumable(self, agent: str) -> tuple[str, int | None] | None:
        """The session's key and its last position, unless it is lost. An unknown key would start afresh."""
        if not self._known or self._known["agent"] != agent:
            return None
        key = self._known[0]
        last = self._gateway.last_messages(key, 1, self._turn.cancel)
        return None if last == [] else (key, position_of(last[-1]) if last else None)

    def _new_name(self) -> str:
        is_free, self._name_is_free = self._name_is_free, False
        return self._name if is_free else f"{self._name}-{secrets.token_hex(6)}"

    def _answer(self, agent: str, key: str, prompt: Content, after: int | None = 0) -> Iterator[Output]:
        self._turn.note_session(key)  # first, since the gateway keeps a prompt even if the request breaks
        meter = Meter(self._gateway, self._turn, key, after)
        with self._gateway.prompt(agent, key, self._system_prompt, prompt, self._turn.cancel) as response:
            try:
                with meter.holding_to_budget():
                    for event in self._events(key, response):
                        if type(event) is Usage:
                            meter.streamed = event
                        else:
                            yield event
            except (AgentError, UpstreamError, Cancelled):
                yield from meter.usage()
                raise
        yield from meter.usage()

    def _events(self, key: str, response: Response) -> Iterator[Output]:
        # The gateway counts what was written to the cache only in its total.
        events = Completion(self._turn.max_line_bytes, unlisted_tokens="cache_write").events(response)
        try:
            # The gateway answers 200 at once. Only output shows that it has kept the prompt.
            first = next(events, None)
            yield State({"session": key})
            if first:
                yield first
                yield from events
        except CutShort:
            # Give up the session: after a restart, the gateway answers again in it, and the user never
            # sees that answer.
            yield State({})
            raise
        except UpstreamError as error:
            answer, message = self._last_answer(key), self._gateway.describe(error)
            had_no_room = bool(answer) and answer[0].get("stopReason") == "length"
            if not (had_no_room and message.endswith("internal error")):
                raise self._diagnosis(answer, message) from error
            yield State({"session": key})  # to the gateway, a reply with no room left for text is an error
            yield LengthLimit()

    def _last_answer(self, key: str) -> list[Json]:
        """The messages since the last prompt, the newest first."""
        messages = []
        with suppress(UpstreamError):
            messages = self._gateway.last_messages(key, TURN_MESSAGES, self._turn.cancel) or []
        return list(takewhile(lambda said: said.get("role") != "user", reversed(messages)))

    def _diagnosis(self, answer: list[Json], message: str) -> AgentError:
        """The stream hides tool calls, and calls an overflow an "internal error". The history has both."""
        match answer:
            # The model did reply, so a content filter is the likely cause. The gateway does not record it.
            case [{"stopReason": "error", "responseId": _}, *_] if message.endswith("internal error"):
                return Refusal(f"{message}. The model's reply was broken off, perhaps by a content filter.")
            case [{"stopReason": "error", "content": reason}, *_] if message.endswith("internal error"):
                message += f": {content_text(reason)}"
        error = failure(message)
        may_have_run_tool = not answer or any(said.get("role") == "toolResult" for said in answer)
        # The other kinds of error may be tried again at once, which would run that tool twice.
        return AgentError(message) if may_have_run_tool and not isinstance(error, Refusal) else error
