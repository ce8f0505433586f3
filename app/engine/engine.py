"""Puts a worker's parts together, keeps their timers going, and drains them."""

import threading
from collections.abc import Iterable
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial

from .. import store
from ..adapters import Readiness, Usage
from ..settings import Settings
from ..store import StoreError, StoreFull
from ..store.users import owners
from . import checkup, housekeeping
from .admission import Admission
from .agents import Agent, Agents
from .attachments.uploads import Attachments
from .crowd import Turnstile
from .errors import Overloaded
from .history.files import Files
from .history.inbox import Inbox
from .host import Answer, Host, calling_session
from .input_gate import InputGate
from .journal.answers import Unanswered, whole
from .policy import Policy
from .projects import folders
from .projects.index import ProjectIndex
from .prompts import Prompt
from .session_tokens import SessionTokens
from .sessions import Sessions
from .turns import lifecycle
from .turns.control import TurnControl
from .turns.drain import Drain, Server
from .turns.leases import BEATS_PER_LEASE, Leases
from .turns.outage import Outage
from .turns.runner import Runner
from .turns.succession import Succession
from .user_data.deletion import Deletion
from .user_data.erasure import erase
from .user_data.export import export
from .user_data.moving import Mover
from .user_data.transcripts import Transcripts
from .users import limits
from .users.keys import Caller, Keys
from .watches import Watches
from .worker import Worker


class Engine:
    """Each process has one engine. Create it after the fork, and after gevent has patched."""

    def __init__(
        self, settings: Settings, agents: Agents, host: Host | None = None, *, serving: bool = True
    ) -> None:
        self.settings = settings
        self.agents = agents
        self.policy = Policy(settings, {agent.name: agent.settings for agent in agents})
        self.worker = worker = Worker(settings, host, self.policy, serving=serving)
        self._index = index = ProjectIndex(worker, agents)
        self._runner = runner = Runner(worker, agents, index)
        leases = Leases(worker, runner)
        self._draining = threading.Lock()
        self._drain = Drain(worker, runner, leases)

        #: A request that starts a turn or opens a stream waits here first.
        self.entrance = Turnstile(worker.db, runner.is_shared)
        self.keys = Keys(worker.db)
        self.inbox = Inbox(worker)
        self.viewers = runner.viewers
        self.attachments = Attachments(worker.db, settings)
        gate = InputGate(worker, agents, self.attachments)
        self.turns = TurnControl(worker, gate, runner)
        self.outage = Outage(worker, runner, self.turns, self.keys)
        self.succession = Succession(worker, runner)
        transcripts = Transcripts(worker, agents)
        deletion = Deletion(worker, runner, self.turns, index, transcripts)
        self.sessions = Sessions(worker, agents, gate, self.turns, runner.capacity, deletion)
        self.files = Files(worker.db, partial(folders.current, settings, agents))
        self.export = partial(export, worker)
        self.erase = partial(erase, worker, deletion, transcripts)
        self.move = Mover(worker, deletion, transcripts, index).move
        self.users = partial(owners.everyone, worker.db)
        self.session_tokens = SessionTokens(worker, self.sessions)
        self.watches = Watches(worker, self.viewers, self.keys)
        admission = Admission(worker, agents, gate, runner, self.sessions, self.turns)
        self.submit, self.repeat, self.is_repeat = admission.submit, admission.repeat, admission.is_repeat
        self.prompt_to_edit, self.leave_pending = admission.prompt_to_edit, admission.leave_pending

        try:
            worker.signals.start()
            # With a full disk, history can still be read. A later renewal takes the lease once there is room.
            with suppress(StoreFull):
                leases.renew()
        except StoreError:
            self._close()
            raise
        beat = settings.lease_seconds / BEATS_PER_LEASE
        # The first timer never waits for the database, so heartbeats and Stop work during an outage.
        worker.every(worker.wheel.tick_seconds, worker.wheel.tick, runner.tick)
        worker.every(beat, leases.renew)
        worker.every(min(beat, 1), leases.patrol, self.viewers.follow_remote_turns, runner.claim_forgotten)
        worker.every(min(beat, 1), leases.release_unheld_turns, runner.reports.deliver)
        worker.every(min(beat, 1), self.outage.prepare)
        worker.every(beat, worker.db.maintain, worker.metrics.save)
        worker.every(worker.wheel.tick_seconds, index.flush)
        worker.every(
            settings.housekeeping_seconds, partial(housekeeping.prune, worker.db, settings, deletion)
        )
        worker.every(settings.housekeeping_seconds, transcripts.erase_overdue)

    def answer(self, caller: Caller, prompt: Prompt) -> Answer:
        """Submit a prompt and wait for its turn to end. Even a guest runs it, if no other worker does."""
        with closing(self.worker.seats.take()):
            turn = self.submit(caller, replace(prompt, awaited_by=calling_session.get())).readable_turn()
            self._runner.awaited[turn.id] = turn.session_id
            try:
                said = whole(self.viewers.view(turn))
            except Overloaded as error:  # the prompt is stored, so it must not be sent again
                raise Unanswered(str(error)) from error
            finally:
                del self._runner.awaited[turn.id]
        return lifecycle.answer_to(turn, said.text, said.ended)

    def usage(self, user: str, since: int = 0) -> Usage:
        return store.ledger.total(self.worker.db, user, since)

    def budget(self, caller: Caller, period: limits.Period) -> limits.Budget:
        return limits.budget(self.worker.db, self.settings, caller.user, period)

    def readiness(self, agents: Iterable[Agent]) -> dict[str, Readiness]:
        """Whether each agent is ready, as a client may see it."""
        return {name: self.policy.readiness(check) for name, check in checkup.check(agents).items()}

    def check_store(self) -> None:
        self.worker.db.check()

    def drain(self, seconds: float, server: Server | None = None) -> None:
        """Begin no more turns, give running ones `seconds` to finish, interrupt the rest, and shut down.

        A second call during the drain can shorten the time, and also waits for the drain to end.
        """
        self._drain.finish_within(seconds)
        with self._draining:
            if not self.worker.stopped.is_set():
                self.worker.begin_draining()
                self.watches.dismiss()
                self._drain.run(server, self._index.finish)
                self._close()

    def _close(self) -> None:
        self._runner.journal.close()
        self.worker.close()
