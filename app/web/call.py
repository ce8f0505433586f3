"""One request, as a route sees it."""

from collections.abc import Iterable
from dataclasses import replace

from flask import Response, request

from ..engine.admission import Ticket
from ..engine.crowd import Seat
from ..engine.engine import Engine
from ..engine.errors import Invalid, RateLimited
from ..engine.prompts import Prompt
from ..engine.records import StoredTurn
from ..engine.users.keys import Caller
from . import access, responses
from .connection import Connection
from .service import Service

#: The header that every route which can start a turn reads.
IDEMPOTENCY = {"Idempotency-Key": "A repeat with the same key starts no turn, and gets the first one."}
LONGEST_KEY = 255


class Call:
    def __init__(self, service: Service) -> None:
        self.service = service
        self.settings = service.settings
        self.agents = service.agents
        self.connection = Connection(service.settings.write_timeout_seconds)
        self.caller: Caller = access.NOBODY
        #: Sent with the response, be it an error or not.
        self.headers: dict[str, str] = {}
        self._seat: Seat | None = None
        #: Whether the key's rate limit let the request pass as a repeat.
        self._is_uncounted = False

    @property
    def engine(self) -> Engine:
        return self.service.engine

    @property
    def idempotency_key(self) -> str | None:
        if len(key := request.headers.get("Idempotency-Key", "")) > LONGEST_KEY:
            raise Invalid(f"Idempotency-Key: at most {LONGEST_KEY} characters")
        return key or None

    def submit(self, prompt: Prompt) -> Ticket:
        prompt = replace(prompt, idempotency_key=self.idempotency_key)
        if self._is_uncounted:
            if ticket := self.engine.repeat(self.caller, prompt):
                return ticket
            self._spend(free=False)  # its idempotency key has expired meanwhile
        return self.engine.submit(self.caller, prompt)

    def ask(self, prompt: Prompt) -> StoredTurn:
        """Submit a prompt whose answer this request will read."""
        self.take_seat()
        return self.submit(prompt).readable_turn()

    def claim_turn(self) -> None:
        """Refuse a request that would start a turn, if the server or the key has none to give."""
        self.engine.succession.refuse_if_last()
        self.spend_allowance()

    def spend_allowance(self) -> None:
        """Count the request against its key's rate limit, unless it repeats one that was counted."""
        if self.caller.key:
            self._spend(free=self.engine.is_repeat(self.caller, self.idempotency_key))

    def _spend(self, *, free: bool) -> None:
        self._is_uncounted = free
        if allowance := self.engine.keys.spend(self.caller, free=free):
            self.headers |= {
                "X-RateLimit-Limit": str(allowance.limit),
                "X-RateLimit-Remaining": str(allowance.remaining),
                "X-RateLimit-Reset": str(allowance.reset_at),
            }
            if not allowance.granted:
                message = f"This key may start {allowance.limit} turns a minute (its --rpm)"
                raise RateLimited(message, max(1, allowance.reset_in))

    def take_seat(self) -> Seat:
        """Enforce `max_streams`. `stream` does so too, so call this only to be refused before any effect."""
        self._seat = self._seat or self.engine.worker.seats.take()
        return self._seat

    def stream(self, chunks: Iterable[bytes]) -> Response:
        seat, self._seat = self.take_seat(), None
        return responses.event_stream(self.connection, chunks, seat)

    def finish(self) -> None:
        """Leave the seat, unless a stream has it."""
        if self._seat:
            self._seat.close()
