"""The keys that sessions are stored under. None is used twice, so a key always means the same session.

A key is the id that clients know, unless that id has been a key before. It then gets a random suffix.
"""

import hashlib
import re
import secrets
import uuid
import zlib

from .database import Sql

SUFFIX = re.compile(r"~[0-9a-f]{32}$")


def mint() -> str:
    """A new UUID. It ends in its own checksum, so it is known as one of ours without being recorded."""
    return _sealed(str(uuid.uuid4()))


def for_chosen(sql: Sql, chosen: str) -> str:
    """The key for a new session whose id a client has chosen."""
    is_free = chosen != _sealed(chosen) and claim(sql, chosen)
    return chosen if is_free else f"{chosen}~{secrets.token_hex(16)}"


def claim(sql: Sql, key: str) -> bool:
    """False if the key was claimed before. Only a checksum is kept, since a chosen id may name its user."""
    checksum = int.from_bytes(hashlib.sha256(key.encode()).digest()[:8], signed=True)
    statement = "INSERT INTO used_session_keys (checksum) VALUES (?) ON CONFLICT DO NOTHING RETURNING 1"
    return bool(sql.run(statement, checksum))


def public_id(key: str) -> str:
    return SUFFIX.sub("", key) if "~" in key else key


def _sealed(key: str) -> str:
    return f"{key[:28]}{zlib.crc32(key[:28].encode()):08x}"
