"""Hands what is kept under one name to another, and merges it with what that name has.

Files move before their rows, and each step can be repeated, so a second run finishes one that was cut short.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

from ... import store
from ...adapters.process.orphans import end_processes_in
from ...adapters.workspace import Workspace, unlock
from ...store.database import UNSTORABLE
from ...store.sessions import Session
from ...store.users import owners, removal
from .. import history
from ..attachments import delivery
from ..errors import Busy, Invalid, NotFound
from ..projects import folders
from ..projects.index import ProjectIndex
from ..turns import lifecycle
from ..users.fences import fenced
from ..worker import Worker
from .deletion import Deletion
from .transcripts import Transcripts

#: Gets what the operator should know, such as the new id of a session whose own was taken.
Tell = Callable[[str], object]


class Mover:
    def __init__(
        self, worker: Worker, deletion: Deletion, transcripts: Transcripts, index: ProjectIndex
    ) -> None:
        self._worker = worker
        self._db = worker.db
        self._settings = worker.settings
        self._deletion = deletion
        self._transcripts = transcripts
        self._index = index

    def move(self, old: str, new: str, session_ids: Sequence[str], tell: Tell) -> int:
        """Move everything, or else only the given sessions. Returns how many sessions have moved."""
        if not new or new == old or UNSTORABLE.search(new):
            raise Invalid("The new name must be text that is not empty, and differs from the old one")
        with fenced(self._db, self._worker.id, old), fenced(self._db, self._worker.id, new):
            for name in old, new:
                if owners.has_live_turns(self._db, name):
                    raise Busy(f"{name!r} has turns that have not ended. Wait for them, or stop them")
            self._deletion.finish_retired()
            sessions = self._chosen(old, session_ids)
            self._leave_homes(old, sessions, tell)
            for sandboxed in False, True:
                self._move_files(old, new, sessions, tell, sandboxed=sandboxed, everything=not session_ids)
            for session in sessions:
                self._move_session(session, new, tell, is_alone=bool(session_ids))
            if not session_ids:
                removal.in_slices(self._db, partial(owners.move_rest, old=old, new=new))
                emptied = folders.of_user(self._settings, old)
                Workspace(emptied.parent).remove(emptied.name)
        return len(sessions)

    def _chosen(self, old: str, session_ids: Sequence[str]) -> list[Session]:
        if not (owners.has_any(self._db, old) or folders.of_user(self._settings, old).exists()):
            raise NotFound(f"Nothing is kept under the name {old!r}. `turnwire users list` has the names")
        found = {}
        for given in session_ids:
            if (session := store.sessions.by_public_id(self._db, old, given)) is None:
                raise NotFound(f"{old!r} has no session {given!r}")
            found[session.id] = session
        return list(found.values()) or store.sessions.all_of(self._db, old)

    def _leave_homes(self, old: str, sessions: Sequence[Session], tell: Tell) -> None:
        """A runtime's session in a user's own home is tied to its paths, so it cannot come along."""
        for session in sessions:
            with self._db.transaction() as sql:
                store.traces.release(sql, session.id, only_in_home=True)
        end_processes_in(self._worker.tag, [session.id for session in sessions])
        for problem in self._transcripts.erase_now(old):
            tell(f"A runtime's transcript could not be erased. {problem}")

    def _move_files(
        self,
        old: str,
        new: str,
        sessions: Sequence[Session],
        tell: Tell,
        *,
        sandboxed: bool,
        everything: bool,
    ) -> None:
        """Single sessions take along the copies of their attachments, and the files that they announced."""
        source, target = (
            Workspace(folders.workspace_of(self._settings, name, sandboxed=sandboxed)) for name in (old, new)
        )
        if source.root.is_dir():
            folders.of_user(self._settings, new).mkdir(0o700, parents=True, exist_ok=True)
            unlock(source.root)
            own = [
                each for each in sessions if folders.is_workspace(self._settings, each, sandboxed=sandboxed)
            ]
            for session in sessions:
                source.give(copies := delivery.folder_of(session), target, copies)
            with suppress(OSError):
                (source.root / delivery.FOLDER).rmdir()
            # Folders are not merged, since two repositories or two databases would ruin each other.
            announced = (file.path for each in own for file in store.files.in_session(self._db, each.id))
            for path in sorted({each.name for each in source.root.iterdir()} if everything else {*announced}):
                if (new_path := source.give(path, target, path)) not in (None, path):
                    tell(f"{path!r} is now {new_path!r}, because its name was taken in the workspace")
                    with self._db.transaction() as sql:
                        for session in own:
                            owners.note_renamed(sql, session.id, path, str(new_path))
        if everything:
            self._move_homes(
                *(folders.homes_of(self._settings, each, sandboxed=sandboxed) for each in (old, new))
            )

    def _move_homes(self, source: Path, target: Path) -> None:
        """If the new name has a home for the same agent, the old one becomes a folder in it."""
        for home in filter(Path.is_dir, source.glob("[!.]*")):
            target.parent.mkdir(0o700, parents=True, exist_ok=True)
            inside = "/moved-home" if (target / home.name).exists() else ""
            Workspace(source).give(home.name, Workspace(target), home.name + inside)

    def _move_session(self, listed: Session, new: str, tell: Tell, *, is_alone: bool) -> None:
        old, notes = listed.owner, []
        with self._db.transaction() as sql:
            if (session := store.sessions.lock(sql, listed.id)) is None:
                return
            store.reports.move(sql, old, new, session.public_id)
            for sandboxed in False, True:
                if folders.is_workspace(self._settings, session, sandboxed=sandboxed):
                    directory = str(folders.workspace_of(self._settings, new, sandboxed=sandboxed))
                    store.sessions.update(sql, session, directory=directory, **lifecycle.forgetting())
            if session.alias and store.sessions.by_alias(sql, new, session.alias):
                notes.append(
                    f"Session {session.public_id} has lost its alias {session.alias!r}, which was taken"
                )
                store.sessions.update(sql, session, alias=None)
            if store.sessions.by_public_id(sql, new, session.public_id):
                session = owners.rekeyed(sql, session, store.session_keys.mint())
                store.sessions.update(sql, session, **lifecycle.forgetting())
                notes.append(f"Session {listed.public_id} is now {session.id}, because its id was taken")
            owners.move_session(sql, session, new)
            for upload, is_shared in owners.attachments_of(sql, session, old):
                if is_shared and is_alone:
                    owners.give_copy(sql, session, upload, history.new_id())
                else:
                    store.attachments.update(sql, upload, owner=new)
        if session.id != listed.id:
            workspace = Workspace(Path(session.directory))
            workspace.give(delivery.folder_of(listed), workspace, delivery.folder_of(session))
        for note in notes:
            tell(note)
        for each in listed, session:
            self._index.note(each)
        self._worker.sessions_changed([listed.id])
