"""The text that a search reads. Titles and messages have a `search` column, with their case folded.

The database only hands the text over. `LIKE`, `strpos` and `instr` can each take the length of the text times
that of the query, and Python's `find` cannot.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

from .database import Database, storable

#: A phrase in straight or curly quotes, or else a word. A quote with no partner is part of its word.
TERM = re.compile(r'["“]([^\s"“”][^"“”]*)["”]|(\S+)')


class Folded(NamedTuple):
    session_id: str
    position: int
    text: str


def fold(text: str) -> str:
    """Each character is folded by itself. `casefold` would leave a dot after the Turkish capital I."""
    return text.replace("\u0130", "i").casefold()


def terms(query: str) -> list[str]:
    """The words and phrases of a query, as the columns would hold them. The longest is first."""
    [folded] = storable((fold(query),))
    distinct = dict.fromkeys(phrase or word for phrase, word in TERM.findall(folded))
    return sorted(distinct, key=len, reverse=True)


def texts(db: Database, session_ids: Sequence[str], start: int, stop: int) -> list[Folded]:
    """The messages that these sessions have in a range of positions, in order."""
    rows = db.scan(
        "SELECT session_id, position, search FROM messages"
        f" WHERE session_id IN ({', '.join('?' * len(session_ids))}) AND position >= ? AND position < ?",
        *(*session_ids, start, stop),
    )
    return sorted(map(Folded._make, rows))


def locate(term: str, text: str, folded: str) -> range:
    """Where a term first occurs in `text`, or else its start. `folded` is the text's `search` column."""
    at = max(0, folded.find(term))
    start, into = (at, 0) if len(folded) == len(text) else _unfolded(text, at)
    last, _ = _unfolded(text[start : start + len(term)], into + len(term) - 1)
    return range(start, start + last + 1)


def _unfolded(text: str, offset: int) -> tuple[int, int]:
    """The character that an offset in the folded text comes from, and how far into it: ß is folded to ss."""
    at = 0
    for step in (4096, 64, 1):
        while at < len(text) and (size := len(fold(text[at : at + step]))) <= offset:
            at, offset = at + step, offset - size
    return at, offset
