"""Brings a database's schema to this release's version, with Alembic.

To change the schema, add the next numbered module to `versions`. Never edit a released one.
"""

import os
import pkgutil
import threading
from pathlib import Path

from ..database import Database, StoreError, Unsuitable
from . import versions

VERSION_TABLE = "turnwire_version"
REVISIONS = sorted(module.name.partition("_")[0] for module in pkgutil.iter_modules(versions.__path__))
#: The tables that the migrations create. A host application may well use some of these names.
TABLES = {
    *("adoptions", "approvals", "counters", "files", "former_agents", "inbox", "journal", "keys"),
    *("ledger", "messages", "receipts", "reports", "requests", "sessions", "tokens", "traces", "turns"),
    *("attachments", "attachment_chunks", "attachment_uses", "fences", "used_session_keys", "workers"),
}

#: Alembic keeps its connection in a global, so a process migrates one database at a time. Each process makes
#: its own lock, after gevent has patched.
_migrating: dict[int, threading.Lock] = {}


def refuse_foreign_tables(db: Database) -> None:
    # The names are read first, so that tables which another worker creates meanwhile do not seem foreign.
    if (clashes := sorted(TABLES & db.taken_names())) and not db.has_table(VERSION_TABLE):
        exist = "already exists" if len(clashes) == 1 else "already exist"
        raise Unsuitable(
            f"cannot set up Turnwire's tables in {db.name}: {', '.join(clashes)} {exist} there."
            f" The database was left untouched. {db.keeping_apart}"
        )


def migrate(db: Database) -> None:
    rows = db.run(f"SELECT version_num FROM {VERSION_TABLE}") if db.has_table(VERSION_TABLE) else []
    found = rows[0][0] if rows else None
    if found == REVISIONS[-1]:
        return
    if found is not None and found not in REVISIONS:
        raise StoreError(
            f"the database is from a newer Turnwire (schema {found}; this release knows up to"
            f" {REVISIONS[-1]}). It was left untouched: upgrade Turnwire, or restore a backup"
        )

    # These take half a second to import, and most starts do not need them.
    from alembic import command
    from alembic.config import Config
    from alembic.util import CommandError
    from sqlalchemy.exc import DBAPIError

    config = Config()
    config.set_main_option("script_location", str(Path(__file__).parent).replace("%", "%%"))
    try:
        with _migrating.setdefault(os.getpid(), threading.Lock()), db.altering() as connection:
            config.attributes.update(connection=connection, version_table=VERSION_TABLE)
            command.upgrade(config, "head")
    except DBAPIError as error:
        raise StoreError(f"cannot set up the database's tables: {error.orig}") from error
    except CommandError as error:  # a newer release migrated the database while we waited for the lock
        raise StoreError(f"cannot set up the database's tables: {error}") from error
