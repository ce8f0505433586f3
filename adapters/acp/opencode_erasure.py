"""Removes sessions from opencode's files, which other opencode processes may be using.

`opencode session delete` would leave their words in the database's free space, its write-ahead log, and the
log file. This module may run in a sandbox, with only the standard library.
"""

import json
import re
import shutil
import sqlite3
from collections.abc import Collection
from contextlib import closing, suppress
from pathlib import Path

SESSION_ID = re.compile(r"ses_[0-9A-Za-z]{20,40}")
BUSY_SECONDS = 10
#: Rewriting a database blocks opencode's writes, which fail after 5 seconds. One that is larger than this is
#: rewritten only while no other process has it open.
MAX_SHARED_BYTES = 128 * 2**20
#: A file of output that no other session names is taken for a command's if it is this close to it in time.
TWIN_SECONDS = 5
SQLITE_HEADER = b"SQLite format 3"

_CHOSEN = "(SELECT value FROM json_each(?))"
_FAMILY = f"""
    WITH RECURSIVE family(id) AS (
        SELECT * FROM {_CHOSEN} UNION SELECT session.id FROM session JOIN family ON parent_id = family.id
    ) SELECT id FROM family
"""
_OUTPUT_FILES = f"""
    SELECT DISTINCT tree.value FROM part, json_tree(part.data, '$.state.metadata') AS tree
    WHERE part.session_id IN {_CHOSEN} AND tree.key = 'outputPath' AND tree.type = 'text'
"""
_NAMED_ELSEWHERE = f"SELECT 1 FROM part WHERE session_id NOT IN {_CHOSEN} AND instr(data, ?) LIMIT 1"
_OWNED_TABLES = """
    SELECT tables.name, columns.name FROM sqlite_master AS tables, pragma_table_info(tables.name) AS columns
    WHERE tables.type = 'table' AND columns.name IN ('session_id', 'aggregate_id')
"""


def erase(folder: str, database: str | None, sessions: Collection[str]) -> None:
    """`database` is the file that OPENCODE_DB names."""
    if not (chosen := set(filter(SESSION_ID.fullmatch, sessions))):
        return
    data = Path(folder)
    databases = {*data.glob("opencode*.db"), *([data / database] if database else [])}
    _erase_files(data, chosen)
    problems = [_erase_rows(file, data, chosen) for file in databases if file.is_file()]
    if any(problems):
        raise OSError(" ".join(filter(None, problems)))


def _erase_rows(file: Path, data: Path, sessions: set[str]) -> str:
    with file.open("rb") as opened:
        header = opened.read(len(SQLITE_HEADER))
    if header not in (b"", SQLITE_HEADER):
        # A tool has replaced it. SQLite would copy the old log into it, and opencode could not open the mix.
        Path(f"{file}-wal").unlink(missing_ok=True)
        return ""
    with closing(sqlite3.connect(file, timeout=BUSY_SECONDS, isolation_level=None)) as database:

        def select(query: str, ids: Collection[str]) -> set[str]:
            return {value for (value,) in database.execute(query, [json.dumps(list(ids))])}

        family = select(_FAMILY, sessions)
        # The rows of a shared session hold the secret that is needed to take its public copy down.
        public = select(f"SELECT id FROM session WHERE id IN {_CHOSEN} AND share_url IS NOT NULL", family)
        family -= public
        # Files go first, because only the rows tell a second try which they are.
        _erase_files(data, family - sessions)
        for path in select(_OUTPUT_FILES, family):
            if (name := Path(path).name).startswith("tool_"):
                _erase_output(data / "tool-output" / name, database, family)

        database.execute("PRAGMA secure_delete = ON")
        database.execute("BEGIN IMMEDIATE")
        for table, column in [*database.execute(_OWNED_TABLES), ("session", "id")]:
            database.execute(f'DELETE FROM "{table}" WHERE {column} IN {_CHOSEN}', [json.dumps(list(family))])
        database.execute("COMMIT")
        problem = _rewrite(database, file)
    if public:
        return f"{', '.join(sorted(public))} is shared publicly. Unshare it in opencode, and erase again."
    return problem


def _erase_output(recorded: Path, database: sqlite3.Connection, sessions: set[str]) -> None:
    """If a command ends while its output is being saved, opencode saves it again and forgets the first."""
    with suppress(FileNotFoundError):
        saved_at, chosen = recorded.stat().st_mtime, json.dumps(list(sessions))
        for other in set(recorded.parent.glob("tool_*")) - {recorded}:
            with suppress(FileNotFoundError):
                is_near = abs(other.stat().st_mtime - saved_at) < TWIN_SECONDS
                if is_near and not database.execute(_NAMED_ELSEWHERE, [chosen, other.name]).fetchall():
                    other.unlink()
        recorded.unlink()


def _rewrite(database: sqlite3.Connection, file: Path) -> str:
    """Earlier versions of the rows stay in the file's free space and in the write-ahead log."""
    if file.stat().st_size > MAX_SHARED_BYTES:
        database.execute("PRAGMA locking_mode = EXCLUSIVE")
    try:
        database.execute("VACUUM")
        # While this waits for readers it holds up writers, so it must not wait for long.
        database.execute("PRAGMA busy_timeout = 2000")
        busy, _, _ = database.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()
    except sqlite3.OperationalError as error:
        if "locked" not in str(error):  # a sandbox's Python may be too old for `sqlite_errorcode`
            raise
        busy = True
    return f"The free space in {file.name} is not wiped. Erase again when opencode is idle." if busy else ""


def _erase_files(data: Path, sessions: set[str]) -> None:
    if not sessions:
        return
    # Versions before 1.2 stored sessions as files, which an upgrade leaves in place.
    storage = data / "storage"
    for session in filter(SESSION_ID.fullmatch, sessions):
        messages = storage / "message" / session
        for folder in [*(storage / "part" / file.stem for file in messages.glob("msg_*.json")), messages]:
            if folder.is_dir():
                shutil.rmtree(folder)
        for file in [*storage.glob(f"*/{session}.json"), *storage.glob(f"session/*/{session}.json")]:
            file.unlink(missing_ok=True)
    for log in (data / "log").glob("*.log"):
        _blank_lines(log, sessions)


def _blank_lines(log: Path, sessions: set[str]) -> None:
    """Blank what the sessions' processes logged, such as commands. Other processes may be appending."""
    named = re.compile("|".join(map(re.escape, sessions)).encode())
    run = re.compile(rb"timestamp=\S+ level=\S+ run=(\w+) ")
    creation = re.compile(rb"(?: id| session\.id)=(?:%s) " % named.pattern)
    with log.open("rb") as lines, log.open("r+b", buffering=0) as output:
        runs = {found[1] for line in lines if creation.search(line) and (found := run.match(line))}
        lines.seek(0)
        chosen, start = [], 0
        for line in lines:
            if (is_named := bool(named.search(line))) or ((found := run.match(line)) and found[1] in runs):
                chosen.append((is_named, start, len(line.rstrip(b"\n"))))
            start += len(line)
        # The lines that name a session go last, because a second try finds the others by them.
        for _, start, length in sorted(chosen):
            output.seek(start)
            output.write(b" " * length)
