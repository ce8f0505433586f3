"""One request, as a route sees it."""

from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import replace
from typing import IO, cast

from flask import Response, request

from ..engine.admission import Ticket
from ..engine.crowd import Intake, Seat
from ..engine.engine import Engine
from ..engine.errors import Invalid, RateLimited
from ..engine.prompts import Prompt
from ..engine.records import Session, StoredTurn
from ..engine.users.keys import Caller
from . import access, responses
from .bodies import PacedBody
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
        #: What the request holds of the worker's limits, until its response ends.
        self._held = ExitStack()
        self._seat: Seat | None = None
        self._intake: Intake | None = None
        self.hold: responses.Hold = responses.uncounted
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

    def admit(self, caller: Caller) -> None:
        """Count the request against its user's share, until it ends or becomes a stream."""
        self.caller = caller
        if caller.user:
            self._intake = self.engine.worker.intakes.begin(caller.user)
            self._held.callback(self._intake.close)
            self.hold = self._intake.hold

    def receive(self, limit: int) -> None:
        """Let Flask read a body of up to `limit` bytes."""
        request.max_content_length = limit
        largest = request.content_length or limit
        paced = PacedBody(request.stream, largest, self._intake, self.connection, self.engine.worker)
        request.stream = cast(IO[bytes], paced)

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
        is_repeat = self.engine.is_repeat(self.caller, self.idempotency_key)
        turn = self.submit(prompt).readable_turn()
        self.follow(turn, reopens=is_repeat)
        if self._intake and not is_repeat:
            self._intake.close()  # the limits on turns bound it from here on
            self.hold = responses.uncounted
        return turn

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

    def take_seat(self) -> None:
        """Enforce `max_streams`. `stream` does so too, so call this only to be refused before any effect."""
        if self._seat is None:
            self._hold(self.engine.worker.seats.take(self.caller.user, client=self.connection))

    def follow(self, subject: StoredTurn | Session, *, reopens: bool = True) -> None:
        """Count this request against the shares of what it reads, and of that one's owner."""
        name = subject.stream_id if isinstance(subject, StoredTurn) else subject.id
        if not (self._seat and self._seat.subject == name):
            seats = self.engine.worker.seats
            self._hold(seats.take(subject.owner, name, self.connection, reopens=reopens, instead=self._seat))

    def stream(self, chunks: Iterable[bytes]) -> Response:
        self.take_seat()
        return responses.event_stream(self.connection, chunks, self._held.pop_all(), self.hold)

    def finish(self, response: Response) -> None:
        """Give back all that no stream has taken over. A long response keeps it until it has been sent."""
        if response.is_streamed:
            response.call_on_close(self._held.close)
        else:
            self._held.close()

    def _hold(self, seat: Seat) -> None:
        self._seat = seat
        self._held.callback(seat.close)
        if self._intake and not self._intake.size:
            self._intake.close()
