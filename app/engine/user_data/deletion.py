"""Deletes sessions. Their turns end first, so that viewers see them end and their usage is counted.

A session is marked as deleted in one commit, and then removed in many short ones. Its row goes last, so that
housekeeping finds whatever a crash has left.
"""

import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from weakref import WeakValueDictionary

from ... import store
from ...concurrency import breathe
from ...store import Conflict, Sql
from ...store.sessions import Session
from ...store.users import removal
from ..attachments import delivery
from ..journal.stored_events import Ended
from ..projects.index import ProjectIndex
from ..turns import lifecycle
from ..turns.control import TurnControl
from ..turns.run import GRACE_SECONDS
from ..turns.runner import Runner
from ..worker import Worker
from .transcripts import Transcripts

#: How many sessions to give to `remove` at a time.
AT_ONCE = 20


class Deletion:
    def __init__(
        self,
        worker: Worker,
        runner: Runner,
        turns: TurnControl,
        index: ProjectIndex,
        transcripts: Transcripts,
    ) -> None:
        self._worker = worker
        self._db = worker.db
        self._runner = runner
        self._turns = turns
        self._index = index
        self._transcripts = transcripts
        self._by_user: WeakValueDictionary[str, threading.Semaphore] = WeakValueDictionary()

    def delete(self, session: Session) -> bool:
        """Delete a session with its runtimes' transcripts. False if it was gone already."""
        found = self.remove([session])
        self._transcripts.erase_soon(session.owner)
        return bool(found)

    def finish_retired(self) -> None:
        """Remove the sessions that are marked as deleted: temporary ones, and those that a crash has left."""
        while sessions := removal.retired(self._db, AT_ONCE):
            self.remove(sessions)

    def remove(self, sessions: Sequence[Session]) -> int:
        """Leaves their traces due. Returns how many of the sessions were still there."""
        found = self._retire(sorted(each.id for each in sessions))
        deadline = time.monotonic() + GRACE_SECONDS + 1
        for session in found:
            while self._turns.live(session):
                self._turns.wait_for_end(session, deadline)
                self._end_stubborn_turns(session)
            self._runner.capacity.drop([session.id])
            # A huge folder occupies one of the worker's few threads, so a user gets one at a time.
            with self._by_user.setdefault(session.owner, threading.Semaphore()):
                delivery.remove_copies(self._worker.settings, session)
        while True:
            with suppress(
                Conflict
            ):  # a deadlock with housekeeping, which deletes expired turns in its own order
                removal.in_slices(self._db, partial(_remove_rows, found))
                break
        for session in found:
            self._index.note(session)
        self._worker.sessions_changed([session.id for session in found])
        breathe()
        return len(found)

    def _retire(self, keys: Sequence[str]) -> list[Session]:
        """Stop the sessions' turns. From here on no prompt can join one, and its id and alias are free."""
        stoppings = []
        with self._db.transaction(use_reserve=True) as sql:
            sessions = [session for key in keys if (session := store.sessions.lock(sql, key))]
            for session in sessions:
                if not session.deleted:
                    store.sessions.update(sql, session, deleted=True, chosen_id=None, alias=None)
                    if session.project:
                        store.sessions.note_adoption(sql, session.id)
                    stoppings.append(
                        self._turns.request_stop(sql, session, store.turns.live(sql, session.id))
                    )
        for stopping in stoppings:
            self._turns.carry_out(stopping)
        return sessions

    def _end_stubborn_turns(self, retired: Session) -> None:
        try:
            with self._db.transaction(use_reserve=True) as sql:
                session = store.sessions.lock(sql, retired.id)
                endings = [
                    lifecycle.end(sql, self._worker.settings, session, turn, Ended("cancelled"))
                    for turn in store.turns.live(sql, retired.id)
                    if session
                ]
        except Conflict:  # the turn has just written an event, in the place of its ending
            time.sleep(0.02)
            return
        for ending in endings:
            self._runner.announce(ending)


def _remove_rows(retired: Sequence[Session], sql: Sql) -> removal.Steps:
    for each in retired:
        if session := store.sessions.lock(sql, each.id):
            yield from removal.session(sql, session)
