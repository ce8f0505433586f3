"""Session tokens: each lets a browser act for a user in one session, and in nothing else."""

import secrets
from dataclasses import dataclass

from .. import store
from ..adapters.events import now_ms
from ..store.sessions import Session
from ..store.tokens import Token
from .sessions import Sessions
from .users.keys import Caller, digest
from .worker import Worker


@dataclass(frozen=True, slots=True)
class Bearer:
    """The caller who presents a token. Their turns count against the key that the token was issued with."""

    caller: Caller
    token: Token


class SessionTokens:
    def __init__(self, worker: Worker, sessions: Sessions) -> None:
        self._db = worker.db
        self._sessions = sessions
        self._idle_ms = int(worker.settings.token_idle_seconds * 1000)
        self._ttl_ms = int(worker.settings.token_ttl_seconds * 1000)

    def issue(self, caller: Caller, session: Session) -> str:
        """Returns the token itself, which is not stored."""
        secret, now = f"tws_{secrets.token_urlsafe(32)}", now_ms()
        key_id = caller.key.id if caller.key else None
        with self._db.transaction() as sql:
            store.tokens.insert(
                sql, Token(digest(secret), session.id, key_id, now + self._idle_ms, now + self._ttl_ms)
            )
        return secret

    def identify(self, secret: str) -> Bearer | None:
        """None if the token is unknown or too old, or its key was revoked."""
        token = store.tokens.get(self._db, digest(secret))
        if token is None or token.expires_at <= now_ms():
            return None
        key = store.keys.get(self._db, token.key_id) if token.key_id else None
        session = store.sessions.get(self._db, token.session_id)
        if session is None or (key and key.revoked_at is not None):
            return None
        return Bearer(Caller(session.owner, key, session.id), token)

    def use(self, token: Token) -> bool:
        """Restart the token's idle timeout. False if it had already run out, or the session was ended."""
        with self._db.transaction(durable=False) as sql:
            now = now_ms()
            return store.tokens.renew(sql, token.hash, now, now + self._idle_ms)

    def end(self, session: Session) -> None:
        """Expire the session's tokens, archive it, and stop its turns, which nobody is left to read."""
        with self._db.transaction() as sql:
            store.sessions.update(sql, session, status="archived")
            store.tokens.lapse(sql, session.id)
        self._sessions.stop(session)
