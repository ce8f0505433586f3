"""A turn's whole life. Each step is one transaction, which holds the session's lock.

    step     from               to                      history          journal
    accept                      waiting                                  SessionCreated, if it made one
    begin    waiting            running                 the prompt
    pause    running            paused                                   an error for each call that was cut
                                                                         off, then Paused
    resume   paused             running                                  Resumed
    end      waiting            cancelled | failed                       Ended
    end      running | paused   completed | failed |    the answer,      Ended
                                cancelled | interrupted however partial

A waiting prompt that another one interrupts is begun and ended together, so that it stays in the history.
A prompt that can run at once is accepted and begun together. Only a turn that `continues` ever pauses.
Nothing leads back to `waiting`, so a turn begins at most once, and nothing leads on from an ending. The
ending also adds the turn's usage to the ledger, and leaves a report for the host's `after_turn`.
"""

from dataclasses import asdict, dataclass, replace
from typing import Any

from ... import store
from ...adapters import Attachment, Message, Text, Usage
from ...adapters.events import now_ms
from ...settings import Settings
from ...store import Sql
from ...store.sessions import Session
from ...store.turns import StoredTurn
from ...store.users.reports import Report
from .. import history
from ..agents import Agent
from ..attachments import uploads
from ..history import StoredMessage, inbox
from ..host import Answer
from ..journal.batches import LOST, Batch, append_now
from ..journal.stored_events import Ended, Paused, Reason, Resumed, SessionCreated
from ..prompts import AcceptedPrompt, Prompt
from . import meter
from .progress import Progress


@dataclass(slots=True)
class Ending:
    """A committed ending, for the engine to announce."""

    session: Session
    turn: StoredTurn
    batch: Batch
    ended: Ended
    #: The other sessions that the answer was added to.
    joined: list[str]
    more_waiting: bool


def accept(
    sql: Sql,
    session: Session,
    agent: Agent,
    prompt: Prompt,
    request: AcceptedPrompt,
    *,
    reported: bool,
    worker: str | None,
) -> StoredTurn:
    """Store a prompt as a new turn. If a `worker` is given, the turn also begins on that worker."""
    turn = StoredTurn(
        id=0,
        stream_id=history.new_id(),
        session_id=session.id,
        owner=session.owner,
        agent=agent.name,
        status="running" if worker else "waiting",
        attention="opened" if prompt.opened else "unopened",
        worker=worker,
        cancel_requested=False,
        position=session.message_count if worker else None,
        created_at=now_ms(),
        expires_at=None,
        request={name: getattr(request, name) for name in request.__slots__},
        reported=reported,
        continues=agent.continues and prompt.outlives_client,
        hidden=prompt.hidden,
    )
    store.turns.insert(sql, turn)
    uploads.keep(sql, session, request.message_id, prompt.attachments)
    if request.creates_session:
        append_now(sql, turn.id, 1, SessionCreated())
    if worker:
        _add_prompt(sql, session, turn)
    return turn


def begin(sql: Sql, session: Session, turn: StoredTurn, agent: Agent, worker: str, *, reported: bool) -> None:
    flags = {"reported": reported or turn.reported, "continues": turn.continues and agent.continues}
    store.turns.update(sql, turn, status="running", worker=worker, position=session.message_count, **flags)
    _add_prompt(sql, session, turn)


def pause(
    sql: Sql, session: Session, turn: StoredTurn, agent: Agent, reason: Reason, progress: Progress
) -> Batch:
    """Take a running turn from its worker. It is ready for the next at once, unless it waits for its user."""
    results = list(progress.calls.cut_off(agent.adapter.holds_back))
    batch = append_now(sql, turn.id, progress.last + 1, *results, Paused(reason))
    tally = meter.carried_over(sql, turn, progress.parts)
    store.turns.update(sql, turn, status="paused", worker=None, tally=asdict(tally))
    # From here on, the old worker can add no approval.
    lapse_times = []
    for request_id, (response, lapses_at, _) in store.approvals.of_turn(sql, turn.id).items():
        if request_id not in progress.calls.requests:  # its worker was lost before it had shown it
            store.approvals.delete(sql, turn.id, request_id)
        elif response is None:
            lapse_times.append(lapses_at)
    store.turns.update(sql, turn, wake_at=min(lapse_times, default=0))
    store.sessions.update(sql, session, warm_turn=None, warm_worker=None)
    store.files.expose_others(sql, turn.owner)
    return batch


def resume(sql: Sql, turn: StoredTurn, worker: str) -> tuple[Batch, Progress]:
    progress = Progress.read(sql, turn.id)
    progress.last += 1
    store.turns.update(sql, turn, status="running", worker=worker, wake_at=0)
    return append_now(sql, turn.id, progress.last, Resumed(progress.pauses[-1].reason)), progress


def pass_over(sql: Sql, settings: Settings, session: Session, turn: StoredTurn) -> Ending:
    """Add a waiting prompt to the history, and end its turn without running it."""
    store.turns.update(sql, turn, position=session.message_count)
    _add_prompt(sql, session, turn)
    return end(sql, settings, session, turn, Ended("cancelled"))


def prompt_of(turn: StoredTurn) -> StoredMessage:
    request = turn.request
    return StoredMessage(
        "user",
        [Text(request["text"])] if request["text"] else [],
        request["message_id"],
        turn.created_at,
        turn_id=turn.id,
        hidden=turn.hidden,
        attachments=[Attachment(**each) for each in request.get("attachments", ())],
    )


def _add_prompt(sql: Sql, session: Session, turn: StoredTurn) -> None:
    model = turn.request["model"] or (session.model if turn.agent == session.agent else None)
    changes: dict[str, Any] = {}
    if (turn.agent, model) != (session.agent, session.model):
        changes = {"agent": turn.agent, "model": model, **forgetting()}
    if turn.agent != session.agent and session.message_count:
        store.sessions.note_former_agent(sql, session)
    history.append(sql, session, prompt_of(turn), **changes)


def forgetting() -> dict[str, Any]:
    """The changes to a session that make its next turn open a new runtime session."""
    return {"state": {}, "seen": 0, "rewound": False, "warm_turn": None, "warm_worker": None}


def cut(sql: Sql, session: Session, position: int, agent: Agent | None) -> None:
    """Delete the messages from `position` on, and make the agent forget them. No turn may be live."""
    if history.delete_from(sql, session, position):
        changes = forgetting()
        last = store.messages.last_with_state(sql, session.id) if agent and agent.adapter.rewinds else None
        if agent and last and last.details["agent"] == session.agent:
            state = agent.adapter.state_after_rewind(last.state, session.state)
            changes |= {"state": state, "seen": last.position + 1, "rewound": True}
        else:  # the delay lets the runtime's process close
            store.traces.release(sql, session.id, now_ms() + 5000)
        store.sessions.update(sql, session, message_count=position, **changes)


def lock(sql: Sql, turn: StoredTurn) -> tuple[Session, StoredTurn] | None:
    """The turn's session, locked, and the turn as it now stands. None if it is gone or has ended."""
    session = store.sessions.lock(sql, turn.session_id)
    current = store.turns.get(sql, turn.id)
    return (session, current) if session and current and not current.ended else None


def end(
    sql: Sql,
    settings: Settings,
    session: Session,
    turn: StoredTurn,
    ended: Ended,
    *,
    state: dict[str, Any] | None = None,
    state_is_current: bool = False,
    warm: bool = False,
    last: int | None = None,
    tally: meter.Tally | None = None,
) -> Ending:
    """End a turn whose session is locked. Only the worker that ran it knows the options.

    `state` is the adapter's last `State`, and `state_is_current` says that no output followed it. `warm` says
    that the agent's process was kept. `last` is the number of the last event that was committed.
    """
    last = store.journal.last(sql, turn.id) if last is None else last
    progress = Progress.read(sql, turn.id)
    parts, stored, state = progress.parts, progress.last, progress.state if state is None else state
    if stored < last:
        ended, state_is_current = replace(ended, outcome="failed", error=LOST), False
    if turn.status != "waiting":
        tally = tally or meter.Tally.load(turn.tally)
        tally.is_whole |= turn.status == "paused"
        ended = replace(ended, usage=meter.final(sql, settings, turn, ended.outcome, parts, tally))
        if ended.usage.tokens or ended.usage.cost:
            store.ledger.add(sql, turn.owner, now_ms(), turn.id, turn.agent, ended.usage)
        store.files.expose_others(sql, turn.owner)
    joined: list[str] = []
    if turn.position is not None:
        kept = [] if session.deleted else parts  # a copy could be more than a full disk has room for
        answer = StoredMessage("assistant", kept, turn.answer_id, turn_id=turn.id, agent=turn.agent)
        answer.outcome, answer.error = ended.outcome, ended.error
        answer.usage, answer.cut_short = ended.usage, ended.cut_short
        answer.unprompted = turn.hidden
        ended = replace(ended, message_id=answer.id)
        usage = Usage(**session.usage) + ended.usage
        changes: dict[str, Any] = {
            "usage": {name: getattr(usage, name) for name in Usage.__slots__},
            "warm_turn": turn.id if warm else None,
            "warm_worker": turn.worker if warm else None,
        }
        # The runtime's session is known to hold the answer only if the turn completed or the state is
        # current. It matches our history only if no message was injected meanwhile. Otherwise the next turn
        # sends the runtime everything that followed the prompt.
        knows_answer = state_is_current or ended.outcome == "completed"
        in_step = knows_answer and session.message_count == turn.position + 1
        if state is not None:
            changes |= {"state": state, "seen": turn.position + 1 + in_step, "rewound": False}
        history.append(sql, session, answer, state if in_step else None, **changes)
        store.approvals.refuse_pending(sql, turn.id)
        source = None if session.deleted else turn.request["inbox"]
        if source and (text := _inbox_text(answer, unprompted=session.temporary)):
            if session.temporary:
                joined = inbox.deliver(sql, settings, turn.owner, turn.agent, text, source)
            elif inbox.has_room(sql, settings, turn.owner, turn.agent):  # otherwise the history has it
                inbox.leave(sql, turn.owner, turn.agent, text, source, turn.id)

    if turn.reported:
        report = asdict(answer_to(turn, Message("assistant", parts).text, ended))
        store.reports.insert(sql, Report(0, turn.owner, turn.worker, 0, now_ms(), report))

    unopened = turn.attention == "unopened"
    lifetime = settings.unopened_stream_ttl_seconds if unopened else settings.stream_ttl_seconds
    request = turn.request | {"text": ""}  # only the history keeps a prompt, where it counts against a quota
    store.turns.update(
        sql, turn, status=ended.outcome, expires_at=now_ms() + int(lifetime * 1000), request=request
    )
    # A pause leaves calls and requests open, which no runtime may have come back to.
    last_words = progress.calls.last_words() if turn.continues else ()
    batch = append_now(sql, turn.id, max(last, stored) + 1, *last_words, ended)
    return Ending(session, turn, batch, ended, joined, store.turns.any_live(sql, session.id))


def answer_to(turn: StoredTurn, text: str, ended: Ended) -> Answer:
    is_declined = ended.declined and ended.outcome in ("completed", "failed")
    is_incomplete = is_declined or (ended.cut_short and ended.outcome == "completed")
    return Answer(
        text=text,
        outcome="incomplete" if is_incomplete else ended.outcome,
        error=ended.error,
        usage=ended.usage,
        user=turn.owner,
        agent=turn.agent,
        session_id=turn.public_session_id,
        stream_id=turn.stream_id,
    )


def is_stored(sql: Sql, ending: Ending) -> bool:
    """Whether the commit of a begun turn's ending worked, though it seemed to fail."""
    # If another worker ended the turn instead, its answer has the same id, but not the same date.
    answer = store.messages.get(sql, ending.session.id, ending.turn.answer_id)
    return answer is not None and answer.created_at == ending.session.updated_at


def _inbox_text(answer: StoredMessage, *, unprompted: bool) -> str:
    """The text for the inbox. It includes a background turn's error, which no history would show."""
    if answer.outcome == "cancelled":
        return ""
    return "\n\n".join(filter(None, (answer.text, answer.error if unprompted else None)))
