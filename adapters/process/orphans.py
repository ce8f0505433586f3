"""Ends the agent processes that a killed worker left behind, and those of a user who is being erased."""

import hashlib
from collections.abc import Callable, Mapping
from functools import cache

from .tree import end_tree

#: Holds `Turn.worker_tag` in the environment of every agent process, and so of its tools.
WORKER_VARIABLE = "TURNWIRE_WORKER_TAG"
#: Holds the `user_tag`, in the same places.
USER_VARIABLE = "TURNWIRE_USER_TAG"


def user_tag(worker_tag: str, user: str) -> str:
    """The same for all workers of one database, which is what their tags begin with."""
    named = f"{worker_tag.partition('/')[0]}/{user}"
    return hashlib.sha256(named.encode(errors="replace")).hexdigest()[:32]


def end_processes_of(worker_tag: str, user: str) -> int:
    tag = user_tag(worker_tag, user)
    return end_tree(lambda environment: environment.get(USER_VARIABLE) == tag)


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
