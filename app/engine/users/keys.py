"""Who is calling: API keys, and their rate limits."""

import hashlib
import hmac
import math
import secrets
import string
from collections.abc import Sequence
from dataclasses import dataclass, field

from ... import store
from ...adapters.events import now_ms
from ...store import Database, Scope
from ...store.keys import Key
from ..errors import Invalid, NotFound

ID_LENGTH = 12
MINUTE_MS = 60_000


@dataclass(frozen=True, slots=True)
class Caller:
    user: str
    #: None in local mode, and where the host application authenticates.
    key: Key | None = None
    #: The one session that the caller acts in, if they have only a session token.
    session_id: str | None = None
    #: Identified during an outage, without the database. That is enough only to stop a turn.
    presumed: bool = False
    #: When their request was admitted, if that is known.
    arrived_at: int | None = field(default_factory=now_ms, compare=False)

    @property
    def scope(self) -> Scope:
        return Scope(self.user, self.key.agents if self.key else ())

    def may_use(self, agent: str) -> bool:
        return not (self.key and self.key.agents) or agent in self.key.agents


LOCAL = Caller("local", arrived_at=None)


@dataclass(frozen=True, slots=True)
class Allowance:
    """Where a key stands against its rate limit, after one more request."""

    granted: bool
    limit: int
    remaining: int
    #: When the oldest request stops counting, in Unix seconds, and how long that is from now.
    reset_at: int
    reset_in: int


def digest(secret: str) -> str:
    """A fast hash is enough: the secrets are random and long, not passwords."""
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()


class Keys:
    def __init__(self, db: Database) -> None:
        self._db = db
        self._exist = False
        #: For `recall`, by id: the keys that `remember` kept, and those that were presented since.
        self._remembered: dict[str, Key] = {}
        self._presented: dict[str, Key] = {}

    @property
    def known_to_exist(self) -> bool:
        """What `exist` last found."""
        return self._exist

    def exist(self) -> bool:
        """Whether any key exists, which ends local mode. Revoked keys count, so local mode never returns."""
        self._exist = self._exist or store.keys.any_exist(self._db)
        return self._exist

    def create(self, name: str, *, plan: str = "pro", rpm: int = 60, agents: Sequence[str] = ()) -> str:
        """Returns the key itself, which is not stored."""
        name = name.strip()
        if not (name and name.isprintable() and len(name) <= 128):
            raise Invalid("A key's name is 1 to 128 printable characters")
        secret = "clw_" + "".join(secrets.choice(string.ascii_letters + string.digits) for _ in range(32))
        with self._db.transaction() as sql:
            store.keys.insert(
                sql, Key(secret[:ID_LENGTH], digest(secret), name, plan, rpm, list(agents), now_ms())
            )
        return secret

    def all(self) -> list[Key]:
        return store.keys.everyone(self._db)

    def revoke(self, which: str) -> list[Key]:
        """Revoke the key that has this id or secret, or else all keys of the user with this name."""
        with self._db.transaction(use_reserve=True) as sql:
            live = [key for key in store.keys.everyone(sql) if key.revoked_at is None]
            chosen = [key for key in live if which == key.id or digest(which) == key.hash]
            chosen = chosen or [key for key in live if key.name == which]
            if not chosen:
                raise NotFound("No active key has that name or id")
            for key in chosen:
                store.keys.update(sql, key, revoked_at=now_ms())
        return chosen

    def identify(self, secret: str) -> Caller | None:
        if key := store.keys.get(self._db, secret[:ID_LENGTH]):
            self._presented[key.id] = key
        return _holder(key, secret)

    def remember(self, keys: Sequence[Key]) -> None:
        """Forget all keys but these and those presented since the last call, whose turns may be starting."""
        self._remembered, self._presented = self._presented | {key.id: key for key in keys}, {}

    def recall(self, secret: str) -> Caller | None:
        """As `identify`, but from memory. The key may have been revoked since the database last answered."""
        key_id = secret[:ID_LENGTH]
        return _holder(self._presented.get(key_id) or self._remembered.get(key_id), secret)

    def still_admit(self, caller: Caller) -> bool:
        """Whether the caller may keep an open-ended stream.

        Revoking their key ends it, and so does creating the first key for a caller in local mode.
        """
        if caller.key is None:
            return caller is not LOCAL or not self.exist()
        key = store.keys.get(self._db, caller.key.id)
        return key is not None and key.revoked_at is None

    def spend(self, caller: Caller, *, free: bool = False) -> Allowance | None:
        """Count a request that starts a turn, if the key's rate limit allows. None if it has no limit.

        A `free` request is always granted, and is not counted.
        """
        if not (caller.key and caller.key.rpm):
            return None
        return count_request(self._db, caller.key.id, caller.key.rpm, free=free)


def _holder(key: Key | None, secret: str) -> Caller | None:
    if key and key.revoked_at is None and hmac.compare_digest(key.hash, digest(secret)):
        return Caller(key.name, key)
    return None


def count_request(db: Database, meter: str, limit: int, *, free: bool = False) -> Allowance:
    """Count a request under `meter`, unless the last minute has had `limit` of them."""
    with db.transaction(durable=False) as sql:
        now = now_ms()
        count, first = store.keys.lock_requests(sql, meter, now - MINUTE_MS)
        if counted := count < limit and not free:
            store.keys.note_request(sql, meter, now)
    reset = (first or now) + MINUTE_MS
    granted, remaining = counted or free, max(0, limit - count - counted)
    return Allowance(granted, limit, remaining, math.ceil(reset / 1000), math.ceil((reset - now) / 1000))
