"""Ends the agent processes that a killed worker left behind, and those whose data is being erased."""

import hashlib
from collections.abc import Callable, Iterable, Mapping
from functools import cache

from ..turn import Turn
from .pipes import TREE_VARIABLE
from .tree import end_tree

#: Holds `Turn.worker_tag` in the environment of every agent process, and so of its tools.
WORKER_VARIABLE = "TURNWIRE_WORKER_TAG"
#: Holds a tag for the user, in the same places.
USER_VARIABLE = "TURNWIRE_USER_TAG"
#: Holds a tag of the same kind for the session.
SESSION_VARIABLE = "TURNWIRE_SESSION_TAG"


def tags(turn: Turn) -> dict[str, str]:
    """The variables that mark a turn's processes."""
    return {
        WORKER_VARIABLE: turn.worker_tag,
        USER_VARIABLE: _tag(turn.worker_tag, turn.user),
        SESSION_VARIABLE: _tag(turn.worker_tag, turn.session_id),
    }


def _tag(worker_tag: str, name: str) -> str:
    """The same for all workers of one database, which is what their tags begin with."""
    named = f"{worker_tag.partition('/')[0]}/{name}"
    return hashlib.sha256(named.encode(errors="replace")).hexdigest()[:32]


def end_processes_of(worker_tag: str, user: str) -> int:
    tag = _tag(worker_tag, user)
    return end_tree(lambda environment: environment.get(USER_VARIABLE) == tag)


def end_processes_in(worker_tag: str, session_ids: Iterable[str]) -> int:
    tags = {_tag(worker_tag, session_id) for session_id in session_ids}
    return end_tree(lambda environment: environment.get(SESSION_VARIABLE) in tags) if tags else 0


def end_predecessors(turn: Turn) -> None:
    """End the processes that any worker on this machine has left from an earlier part of the turn.

    This worker may itself freeze here and lose the turn, and its successor's processes have the same tag. So
    a tree is ended only if the turn is still this worker's after the tree was seen.
    """
    tag = tags(turn)[SESSION_VARIABLE]
    is_earlier = cache(lambda tree: turn.clear(""))

    def left_over(environment: Mapping[str, str]) -> bool:
        return environment.get(SESSION_VARIABLE) == tag and is_earlier(environment.get(TREE_VARIABLE))

    end_tree(left_over)


def end_orphans(is_dead: Callable[[str], bool]) -> int:
    """End the processes whose worker `is_dead`, with their descendants. Returns how many.

    `is_dead` is called with the tags of every Turnwire server on the machine, and must return False for the
    tags of unrelated servers.
    """
    is_dead_once = cache(is_dead)

    def orphaned(environment: Mapping[str, str]) -> bool:
        tag = environment.get(WORKER_VARIABLE)
        return is_dead_once(tag) if tag else False

    return end_tree(orphaned)
