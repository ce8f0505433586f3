"""Deletes sessions. Their turns end first, so that viewers see them end and their usage is counted."""

import time
from collections.abc import Sequence
from contextlib import suppress

from ... import store
from ...concurrency import breathe
from ...store import Conflict
from ...store.sessions import Session
from ..attachments import delivery
from ..journal.stored_events import Ended
from ..projects.index import ProjectIndex
from ..turns import lifecycle
from ..turns.control import TurnControl
from ..turns.run import GRACE_SECONDS
from ..turns.runner import Runner
from ..worker import Worker


class Deletion:
    def __init__(self, worker: Worker, runner: Runner, turns: TurnControl, index: ProjectIndex) -> None:
        self._worker = worker
        self._db = worker.db
        self._runner = runner
        self._turns = turns
        self._index = index

    def delete(self, sessions: Sequence[Session]) -> bool:
        """Also finishes deletions that were cut short. False if all had been deleted before."""
        found = [session for each in sessions if (session := self._retire(each))]
        deadline = time.monotonic() + GRACE_SECONDS + 1
        for session in found:
            self._turns.wait_for_end(session, deadline)
            while not self._remove(session):
                time.sleep(0.02)
            self._runner.capacity.drop([session.id])
            delivery.remove_copies(self._worker.settings, session)
            self._index.note(session)
            self._worker.sessions_changed([session.id])
            breathe()
        return bool(found)

    def _retire(self, listed: Session) -> Session | None:
        """Stop the session's turns. From here on no prompt can join it, and its id and alias are free."""
        with self._db.transaction() as sql:
            if not (session := store.sessions.lock(sql, listed.id)):
                return None
            store.sessions.update(sql, session, deleted=True, chosen_id=None, alias=None)
            if session.project:
                store.sessions.note_adoption(sql, session.id)
            stopping = self._turns.request_stop(sql, session, store.turns.live(sql, session.id))
        self._turns.carry_out(stopping)
        return session

    def _remove(self, retired: Session) -> bool:
        """False if a turn that would not stop has just written an event, in the place of its ending."""
        with suppress(Conflict):
            endings = []
            with self._db.transaction() as sql:
                if session := store.sessions.lock(sql, retired.id):
                    for turn in store.turns.live(sql, session.id):
                        endings.append(
                            lifecycle.end(sql, self._worker.settings, session, turn, Ended("cancelled"))
                        )
                    store.inbox.delete_from(sql, session.owner, session.id, 0)
                    store.sessions.delete(sql, session.id)
            for ending in endings:
                self._runner.announce(ending)
            return True
        return False
