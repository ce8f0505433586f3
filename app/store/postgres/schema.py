"""The schema that the URL's `options` name. A pooler refuses or drops those, so each connection sets them."""

import os
import re
from dataclasses import dataclass

import psycopg
from psycopg.conninfo import conninfo_to_dict

from ..database import Row, Unsuitable
from ..migrations import TABLES, VERSION_TABLE
from .room import RESERVE

#: `-c name=value` or `--name=value`. A backslash keeps a space from ending the value.
SETTING = re.compile(r"(?<!\S)(?:-c\s*|--)([\w.-]+)=((?:\\.|[^\s\\])*)")


@dataclass(slots=True)
class Options:
    settings: dict[str, str]
    #: Switches that are not settings, which only the start of a connection can carry.
    rest: str

    @classmethod
    def of(cls, url: str) -> "Options":
        given = str(conninfo_to_dict(url).get("options", os.environ.get("PGOPTIONS", "")))
        settings = {
            name.lower().replace("-", "_"): re.sub(r"\\(.)", r"\1", value)
            for name, value in SETTING.findall(given)
        }
        return cls(settings, SETTING.sub("", given).strip())

    def apply(self, connection: psycopg.Connection[Row]) -> None:
        for setting in self.settings.items():
            connection.execute("SELECT set_config(%s, %s, false)", setting)


def home(connection: psycopg.Connection[Row]) -> str | None:
    """The schema in which the connection finds Turnwire's tables, if it does."""
    statement = "SELECT relnamespace::regnamespace::text FROM pg_class WHERE oid = to_regclass(%s)"
    return next((schema for (schema,) in connection.execute(statement, (VERSION_TABLE,))), None)


def _first(path: str) -> str:
    """The first schema of a `search_path`, as SQL would spell it."""
    return path.partition(",")[0].strip()


def refuse_missing(connection: psycopg.Connection[Row]) -> None:
    """PostgreSQL passes over a schema that is missing, so the tables would land in the next one."""
    [(current, path)] = connection.execute("SELECT current_schema(), current_setting('search_path')")
    first = _first(path)
    [(is_first,)] = connection.execute("SELECT %s IN (lower(%s), %s)", (current, first, first.strip('"')))
    if not (is_first or (current and "$user" in first)):
        raise Unsuitable(
            f"the search_path ({path}) begins with a schema that does not exist, or that this user may not"
            " use; run CREATE SCHEMA, or GRANT USAGE and CREATE on it"
        )


def refuse_stranded(as_given: psycopg.Connection[Row], path: str) -> None:
    """Tables that a connection finds when the options are left to the pooler were made for this URL."""
    if (found := home(as_given)) is None:
        return
    tables = as_given.execute(
        "SELECT relname FROM pg_class WHERE relnamespace = %s::regnamespace AND relname = ANY(%s) ORDER BY 1",
        (found, [*TABLES, VERSION_TABLE, RESERVE]),
    )
    moves = " ".join(f"ALTER TABLE {found}.{name} SET SCHEMA {_first(path)};" for (name,) in tables)
    raise Unsuitable(
        f"Turnwire's tables are in the schema {found}, because the connection pooler dropped the search_path"
        " of database_url. To leave them there, remove that option. To move them, stop every server, create"
        f" the schema {_first(path)} if it is missing, and run:\nBEGIN; {moves} COMMIT;"
    )
