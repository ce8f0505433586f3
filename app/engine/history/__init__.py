"""What a turn leaves behind after its journal has expired.

Start with `messages.py`, which folds events into messages and appends them to a session. `pages.py` reads
them back. `inbox.py` holds answers that nobody was there to read, and `files.py` opens the files that turns
wrote.
"""

from .messages import (
    StoredMessage,
    append,
    between,
    delete_from,
    events_so_far,
    fold,
    for_runtime,
    for_user,
    load,
    new_id,
    newest,
    shown,
)

__all__ = [
    "StoredMessage",
    "append",
    "between",
    "delete_from",
    "events_so_far",
    "fold",
    "for_runtime",
    "for_user",
    "load",
    "new_id",
    "newest",
    "shown",
]
