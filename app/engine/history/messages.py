"""Folds a turn's events into a message, and keeps messages in a session."""

import uuid
from bisect import bisect
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass, field, replace
from itertools import accumulate, chain, groupby, pairwise
from typing import Any, cast

import orjson

from ... import store
from ...adapters import Attachment, Message, Reasoning, Text, ToolCall, ToolResult, Usage
from ...adapters.events import Memo, Part, now_ms
from ...concurrency import breathe
from ...store import Sql
from ...store.database import storable
from ...store.messages import MessageRow
from ...store.search import fold as fold_case
from ...store.sessions import Session
from ...store.turns import Outcome
from ..journal.stored_events import Event, TextReset, pack, unfinished, unpack
from ..policy import Policy

TITLE_CHARACTERS = 80
#: A reader holds about this much of a history at a time, however slowly its client reads.
MESSAGES_PER_READ = 100
BYTES_PER_READ = 256 * 1024


def new_id() -> str:
    return str(uuid.uuid4())


@dataclass(slots=True)
class StoredMessage(Message):
    id: str = field(default_factory=new_id)
    created_at: int = field(default_factory=now_ms)
    #: Increases with each message of the session. It is 0 for a prompt whose turn is still waiting.
    serial: int = 0
    #: The turn that this message is the prompt or the answer of. None if it was injected or adopted.
    turn_id: int | None = None
    #: A prompt of the app's own. The model reads it, and its user's clients do not.
    hidden: bool = False
    # The rest is known only for a turn's answer.
    agent: str | None = None
    outcome: Outcome | None = None
    error: str | None = None
    cut_short: bool = False
    #: It answers a hidden prompt.
    unprompted: bool = False
    usage: Usage = field(default_factory=Usage)

    @property
    def summary(self) -> str:
        """Its text, or the names of its files if it has none."""
        return self.text or ", ".join(attachment.name for attachment in self.attachments)


DETAILS = ("agent", "outcome", "error", "cut_short", "unprompted", "usage")


def load(row: MessageRow, runtime: str | None = None) -> StoredMessage:
    """The message, without any memos but those that `runtime` wrote."""
    details: dict[str, Any] = row.details | {"usage": Usage(**row.details.get("usage", {}))}
    if "attachments" in details:
        details["attachments"] = [Attachment(**each) for each in details["attachments"]]
    stored = cast(list[Part], unpack(row.parts))
    parts = [part for part in stored if not isinstance(part, Memo) or part.runtime == runtime]
    return StoredMessage(
        row.role, parts, row.id, row.created_at, row.serial, row.turn_id, row.hidden, **details
    )


def between(sql: Sql, session_id: str, span: range, runtime: str | None = None) -> Iterator[StoredMessage]:
    """Read a few messages at a time, and let other greenlets run in between."""
    start = span.start
    while start < span.stop and (rows := next_rows(sql, session_id, start, span.stop)):
        start = rows[-1].position + 1
        rows.reverse()
        while rows:  # a row is let go of before its message is read
            yield load(rows.pop(), runtime)
        if start < span.stop:
            breathe()


def next_rows(sql: Sql, session_id: str, start: int, stop: int) -> list[MessageRow]:
    """As many of the messages from `start` on as one read may hold."""
    sizes = store.messages.sizes(sql, session_id, start, min(start + MESSAGES_PER_READ, stop))
    count = bisect(list(accumulate(sizes)), BYTES_PER_READ) or 1
    return store.messages.between(sql, session_id, start, start + count) if sizes else []


def newest(sql: Sql, session_id: str, span: range, size: int) -> range:
    """The end of `span`, back to the first message that takes it past `size` bytes."""
    sizes = store.messages.sizes(sql, session_id, span.start, span.stop)
    return span[-1 - bisect(list(accumulate(reversed(sizes))), size) :]


def for_user(message: StoredMessage, policy: Policy) -> StoredMessage | None:
    """What its user may see of a message."""
    if message.hidden:
        return None
    return replace(message, parts=shown(filter(None, map(policy.view(message.agent), message.parts))))


def for_runtime(sql: Sql, session_id: str, span: range, runtime: str, *, instructions: bool) -> list[Message]:
    """The non-empty messages in a range. `instructions` puts the session's opening system messages first."""
    opening: list[StoredMessage] = []
    if instructions and span.start:
        positions = store.messages.system_positions(sql, session_id)
        count = sum(position == number for number, position in enumerate(positions))
        opening += between(sql, session_id, range(min(count, span.start)))
    messages = list(between(sql, session_id, span, runtime))
    for prompt, answer in pairwise(messages):
        prompt.unanswered = prompt.turn_id is not None and answer.outcome == "failed" and not answer.parts
    return [message for message in opening + messages if message.parts or message.attachments]


def append(
    sql: Sql,
    session: Session,
    message: StoredMessage,
    checkpoint: dict[str, Any] | None = None,
    **changes: Any,
) -> None:
    """Add a message to a locked session, and make any other `changes` to it in the same statement."""
    text, now = "" if message.hidden else message.summary, max(now_ms(), session.updated_at)
    if message.turn_id is not None:  # a prompt that was queued is dated after the answer before it
        message.created_at = now
    row = MessageRow(
        serial=0,
        id=message.id,
        session_id=session.id,
        position=session.message_count,
        role=message.role,
        turn_id=message.turn_id,
        created_at=message.created_at,
        details=_details(message),
        state=checkpoint or {},
        parts=[pack(part) for part in message.parts],
        search=fold_case(text),
        hidden=message.hidden,
    )
    message.serial = store.messages.insert(sql, row).serial
    if message.role == "user" and not session.title:
        changes["title"] = _title(text)
    changes |= {"message_count": row.position + 1, "size": session.size + row.size, "updated_at": now}
    store.sessions.update(sql, session, **changes)


def _details(message: StoredMessage) -> dict[str, Any]:
    if message.attachments:
        return {"attachments": list(map(asdict, message.attachments))}
    return {name: getattr(message, name) for name in DETAILS} if message.outcome else {}


def delete_from(sql: Sql, session: Session, position: int) -> int:
    """Delete a locked session's messages from `position` on, and all that was made from them."""
    retitle = _gave_title(sql, session, position)
    store.inbox.delete_from(sql, session.owner, session.id, position)
    store.files.delete_from(sql, session.id, position)
    store.attachments.release(sql, session.id, position)
    store.turns.delete_from(sql, session.id, position)
    sizes = store.messages.delete_from(sql, session.id, position)
    store.sessions.update(sql, session, size=session.size - sum(sizes))
    if retitle:
        first = store.messages.first_prompt(sql, session.id)
        store.sessions.update(sql, session, title=_title(load(first).summary) if first else "")
    return len(sizes)


def _title(text: str) -> str:
    return str(storable((text.strip()[:TITLE_CHARACTERS],))[0])


def _gave_title(sql: Sql, session: Session, start: int) -> bool:
    """Whether the session's title was taken from a message at or after `start`."""
    while session.title and (row := store.messages.first_prompt(sql, session.id, start, session.title)):
        if _title(load(row).summary) == session.title:
            return True
        start = row.position + 1
    return False


def events_so_far(sql: Sql, turn_id: int) -> tuple[list[Event], int, int]:
    """A turn's journal with each run of text joined, how many events it has, and its size in bytes."""
    rows = store.journal.read_all(sql, turn_id)
    packed = list(chain.from_iterable(map(orjson.loads, rows)))
    joined: list[Any] = []
    for kind, run in groupby(packed, type):  # joining the text first avoids creating an object for each delta
        items = list(run)
        joined += ["".join(items)] if kind is str else items
    return unpack(joined), len(packed), sum(map(len, rows))


def fold(events: Iterable[Event]) -> list[Part]:
    """The parts of the answer, with a result for every tool call."""
    parts = shown(events)
    # Results are counted, because some gateways use a call's id again within a turn.
    results = Counter(part.call_id for part in parts if isinstance(part, ToolResult))
    for call in [part for part in parts if isinstance(part, ToolCall)]:
        results[call.call_id] -= 1
        if results[call.call_id] < 0:
            parts.append(unfinished(call))
    return parts


def shown(events: Iterable[Event]) -> list[Part]:
    """The parts of the answer so far: deltas joined, and withdrawn text gone."""
    kept: list[Part] = []
    for event in events:
        if isinstance(event, Part):
            kept.append(event)
        elif isinstance(event, TextReset):
            kept = _with_text_cut(kept, len(event.text))

    parts: list[Part] = []
    for kind, run in groupby(kept, type):
        if kind is Text or kind is Reasoning:
            deltas = cast(Iterable[Text | Reasoning], run)
            parts.append(kind("".join([delta.text for delta in deltas])))
        else:
            parts.extend(run)
    return parts


def _with_text_cut(parts: list[Part], length: int) -> list[Part]:
    kept: list[Part] = []
    for part in parts:
        if not isinstance(part, Text):
            kept.append(part)
        elif length > 0:
            kept.append(Text(part.text[:length]))
            length -= len(part.text)
    return kept
