"""Each user's limits. They are kept in the database, so they hold across workers and keys."""

import math
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Literal, get_args

import orjson

from ... import store
from ...adapters import Usage
from ...adapters.events import now_ms
from ...settings import Settings
from ...store import Database, Sql, Transaction
from ...store.messages import ROW_BYTES
from ..errors import HistoryFull, RateLimited, TooManyTurns
from .keys import count_request, digest

Period = Literal["day", "month"]
PERIODS: tuple[Period, ...] = get_args(Period)
#: Nobody knows when a running turn will end.
RETRY_SECONDS = 5
#: What a session counts for before it holds anything. This also bounds how many a user can have.
SESSION_BYTES = 4096


@dataclass(frozen=True, slots=True)
class Budget:
    """Where a user stands in the current day or month, by the calendar in UTC."""

    used: Usage
    #: 0 if there is no limit.
    limit: int
    resets_at: int


def budget(sql: Sql, settings: Settings, user: str, period: Period) -> Budget:
    began, ends = bounds(period, now_ms())
    return Budget(store.ledger.total(sql, user, began), _limit(settings, period), ends)


def bounds(period: Period, now: int) -> tuple[int, int]:
    """When the period that holds `now` began, and when it ends."""
    began = datetime.fromtimestamp(now // 1000, UTC).replace(hour=0, minute=0, second=0)
    if period == "day":
        ends = began + timedelta(days=1)
    else:
        began = began.replace(day=1)
        ends = (began + timedelta(days=31)).replace(day=1)
    return int(began.timestamp()) * 1000, int(ends.timestamp()) * 1000


def overspending(sql: Sql, settings: Settings, user: str, uncounted: int = 0) -> RateLimited | None:
    """The refusal for a user whose tokens are spent. If both budgets are, it names the month's.

    `uncounted` is what their running turns have used, which the ledger does not have yet.
    """
    for period in reversed(PERIODS):
        if (
            _limit(settings, period)
            and (mine := budget(sql, settings, user, period)).used.tokens + uncounted >= mine.limit
        ):
            return RateLimited(
                f"You have used this {period}'s {mine.limit:,} tokens (user_tokens_per_{period})",
                max(1, math.ceil((mine.resets_at - now_ms()) / 1000)),
            )
    return None


def count_prompt(db: Database, settings: Settings, user: str) -> None:
    if limit := settings.user_rpm:
        allowance = count_request(db, digest(user), limit)
        if not allowance.granted:
            raise RateLimited(
                f"You may send {limit} messages a minute (user_rpm)", max(1, allowance.reset_in)
            )


def uncount_prompt(db: Database, settings: Settings, user: str) -> None:
    if settings.user_rpm:
        with db.transaction() as sql:
            store.keys.forget_request(sql, digest(user))


def lock(sql: Transaction, settings: Settings, user: str) -> None:
    """Hold this from a check of the user's limits until what it allowed is stored."""
    if settings.max_turns_per_user or settings.max_stored_bytes_per_user:
        sql.lock(f"turns of {user}")


def check_turns(sql: Sql, settings: Settings, user: str, session_id: str, *, replacing: int = 0) -> None:
    """Refuse one more turn if the user has too many, apart from those that it is `replacing`."""
    limit = settings.max_turns_per_user
    if limit and store.turns.count_of(sql, user, replacing_in=session_id) - replacing >= limit:
        raise TooManyTurns(f"You have {limit} turns running or waiting (max_turns_per_user)", RETRY_SECONDS)


def check_room(sql: Transaction, settings: Settings, user: str, size: int) -> None:
    """Refuse to store `size` more bytes if the user has too many. Store them in the same transaction."""
    if size > 0 and (limit := settings.max_stored_bytes_per_user):
        lock(sql, settings, user)
        sessions, stored = store.sessions.totals(sql, user)
        if sessions * SESSION_BYTES + stored + size > limit:
            raise HistoryFull(
                f"You may keep {limit:,} bytes of conversations (max_stored_bytes_per_user). Delete one"
            )


def size_of(text: str) -> int:
    """The bytes that a message takes. Its text is stored once as JSON, and once to be searched."""
    return ROW_BYTES + len(orjson.dumps(text)) + len(text.encode())


def _limit(settings: Settings, period: Period) -> int:
    return settings.user_tokens_per_day if period == "day" else settings.user_tokens_per_month
