"""Removes threads from a Codex folder: the server account's, or the one in a user's own home."""

import re
from collections.abc import Collection

from ..contract import AgentError
from ..process.adapter import ProcessAdapter
from ..process.erasure import ERASE_SECONDS, OwnHome
from ..process.jsonrpc import RpcError
from ..shaping import Shape
from . import leftovers
from .account import Account
from .app_server import MAX_START_SECONDS, AppServer
from .driver import CodexDriver

THREAD_ID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")


def erase(
    codex: ProcessAdapter[CodexDriver], account: Account, home: OwnHome | None, sessions: Collection[str]
) -> None:
    if not (threads := _thread_ids(sessions)) or not (home or account.folder.is_dir()):
        return
    folder = str(home.path / ".codex" if home else account.folder)
    seconds = ERASE_SECONDS if home else MAX_START_SECONDS
    with codex.errand(seconds, Shape(builtin_tools=True), home=home) as server:
        server.initialize()
        if problems := _delete_all(server, threads):
            # No stored state names a fork whose messages were all cut.
            threads = _thread_ids(codex.run_eraser(home, leftovers.with_forks, folder, threads))
            problems = _delete_all(server, threads)
    if problems:
        raise AgentError(f"{len(problems)} of Codex's threads could not be deleted. {problems[0]}")
    codex.run_eraser(
        home, leftovers.remove, folder, folder if home else str(account.database_folder), threads
    )


def _thread_ids(sessions: Collection[str]) -> list[str]:
    """Those that can name a thread, newest first, since ids begin with the time."""
    return sorted(set(filter(THREAD_ID.fullmatch, sessions)), reverse=True)


def _delete_all(server: AppServer, threads: list[str]) -> list[str]:
    """Have Codex delete the threads, with those of their sub-agents. Returns why any remain."""
    while True:
        problems = {thread: problem for thread in threads if (problem := _delete(server, thread))}
        # A thread can go only after its forks, which a clock that was set back makes look older.
        if len(problems) in (0, len(threads)):
            return list(problems.values())
        threads = list(problems)


def _delete(server: AppServer, thread: str) -> str:
    try:
        server.call("thread/delete", {"threadId": thread})
    except RpcError as error:
        if not re.search("no rollout found|thread not found", str(error)):
            return str(error)
    return ""
