"""Removes threads from the server account's Codex folder."""

import re
from collections.abc import Collection

from ..contract import AgentError
from ..process.jsonrpc import RpcError
from .account import Account
from .app_server import AppServer
from .databases import scrub

THREAD_ID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")


def thread_ids(sessions: Collection[str]) -> list[str]:
    """Those that can name a thread, newest first, since ids begin with the time."""
    return sorted(set(filter(THREAD_ID.fullmatch, sessions)), reverse=True)


def delete_threads(server: AppServer, threads: list[str]) -> list[str]:
    """Have Codex delete the threads, with those of their sub-agents. Returns why any remain."""
    while True:
        problems = {thread: problem for thread in threads if (problem := _delete(server, thread))}
        # A thread can go only after its forks, which a clock that was set back makes look older.
        if len(problems) in (0, len(threads)):
            return list(problems.values())
        threads = list(problems)


def remove_traces(account: Account, threads: list[str]) -> None:
    """Remove what Codex leaves of the threads that it has deleted."""
    try:
        for snapshot in account.folder.glob("shell_snapshots/*"):
            if snapshot.name.partition(".")[0] in threads:
                snapshot.unlink(missing_ok=True)
    except OSError as error:
        raise AgentError(f"A file of Codex's could not be removed: {error}") from error
    scrub(account.database_folder, threads)


def _delete(server: AppServer, thread: str) -> str:
    try:
        server.call("thread/delete", {"threadId": thread})
    except RpcError as error:
        if not re.search("no rollout found|thread not found", str(error)):
            return str(error)
    return ""
