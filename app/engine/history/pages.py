"""A session's history as its user sees it. A page costs no more than the messages on it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, takewhile

from ... import store
from ...store import Sql
from ...store.sessions import Session
from ..policy import Policy
from .messages import StoredMessage, between, for_user


@dataclass(slots=True)
class Page:
    total: int
    offset: int
    #: They are read as they are iterated, so a page of any length fits in memory. If the history is cut or
    #: deleted meanwhile, the page ends early.
    messages: Iterator[StoredMessage]


def read(
    sql: Sql,
    policy: Policy,
    session: Session,
    waiting: Sequence[StoredMessage],
    limit: int | None,
    offset: int,
    *,
    instructions: bool,
) -> Page:
    """`waiting` follows the stored messages. Without `instructions`, system messages do not count."""
    hidden = _hidden(sql, session, instructions=instructions)
    waiting = [prompt for prompt in waiting if not prompt.hidden]
    stored = session.message_count - len(hidden)
    total = stored + len(waiting)
    limit = total if limit is None else limit
    start = max(0, total - limit) if offset < 0 else offset
    stop = start + limit

    span = range(_position(start, hidden), min(_position(stop, hidden), session.message_count))
    newest = store.messages.serial_at(sql, session.id, session.message_count - 1)
    messages = takewhile(lambda message: message.serial <= newest, between(sql, session.id, span))
    shown = (for_user(message, policy) for message in messages if instructions or message.role != "system")
    queued = (
        replace(prompt, created_at=max(prompt.created_at, session.updated_at))
        for prompt in waiting[max(0, start - stored) : max(0, stop - stored)]
    )
    return Page(total, start, chain(filter(None, shown), queued))


def count(sql: Sql, session: Session) -> int:
    return session.message_count - len(_hidden(sql, session))


def tail(sql: Sql, session: Session, *, count: int = 0, position: int | None = None) -> tuple[int, int]:
    """Where the last `count` messages begin, or those from `position` on, and how many they are.

    A hidden prompt goes with its answer, or the next turn would answer it again.
    """
    hidden = _hidden(sql, session)
    if position is None:
        position = _position(max(0, session.message_count - len(hidden) - count), hidden)
    for before in reversed(hidden):
        position -= before == position - 1
    return position, session.message_count - position - sum(each >= position for each in hidden)


def _hidden(sql: Sql, session: Session, *, instructions: bool = True) -> list[int]:
    """The positions that a page skips. One that was added after `session` was read must not count."""
    positions = store.messages.hidden_positions(sql, session.id)
    if not instructions:
        positions += store.messages.system_positions(sql, session.id)
    return sorted(position for position in positions if position < session.message_count)


def _position(offset: int, hidden: Sequence[int]) -> int:
    """The position of the message at `offset` among those that are not hidden."""
    for position in hidden:
        offset += position <= offset
    return offset
