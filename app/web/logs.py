"""Keeps prompts, keys and whole stream ids out of our log and the WSGI server's."""

import logging
import re
import traceback
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from ..engine.errors import StoreError

log = logging.getLogger("turnwire")

SERVER_LOGS = ("gunicorn.access", "gunicorn.error", "werkzeug")
#: Of each match, only the group is kept.
SECRETS = (
    re.compile(r"((?:clw|tws)_[\w-]{8})[\w-]+"),  # keys and session tokens
    re.compile(r"(stream\S{1,20}?[0-9a-f]{8})-[0-9a-f-]{27}", re.IGNORECASE),
    # gunicorn quotes what it cannot parse: after too small a Content-Length, the rest of a prompt.
    re.compile(r"""(Invalid request from ip=[^'"]*)['"].*""", re.DOTALL),
)
#: The messages of these errors describe only code, files and the database. Any other error may quote a user's
#: text.
IMPERSONAL = (ArithmeticError, AttributeError, ImportError, NameError, OSError, StoreError, TypeError)


def log_to_console() -> None:
    """Unless the operator has set logging up, write where the server does."""
    if log.hasHandlers():
        return
    if (gunicorn_log := logging.getLogger("gunicorn.error")).handlers:
        log.parent = gunicorn_log  # for its file and its level
        return
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("[%(asctime)s] [%(process)d] [%(levelname)s] %(message)s"))
    log.addHandler(handler)
    log.setLevel(logging.INFO)


def keep_secrets(rules: Iterable[str]) -> None:
    """A URL that starts like one of `rules` also loses its query, which may hold a user's words."""
    starts = "|".join(sorted({re.escape(rule.partition("<")[0]) for rule in rules}))
    query = re.compile(rf"((?<!\S)(?:{starts})[^\s?]*\?)\S+", re.ASCII)
    for name in SERVER_LOGS:
        logging.getLogger(name).addFilter(Redaction((*SECRETS, query)))
    log.addFilter(_withhold_error_messages)


@dataclass(frozen=True)
class Redaction:
    """A log filter that compares by value, so a logger holds it once however many apps a process makes."""

    patterns: tuple[re.Pattern[str], ...]

    def __call__(self, record: logging.LogRecord) -> bool:
        redacted = message = record.getMessage()
        for pattern in self.patterns:
            redacted = pattern.sub(r"\1...", redacted)
        if redacted != message:
            record.msg, record.args = redacted, ()
        return True


def _withhold_error_messages(record: logging.LogRecord) -> bool:
    if record.exc_info and (error := record.exc_info[1]) and not log.isEnabledFor(logging.DEBUG):
        record.exc_info, record.exc_text = None, "\nwhich came of:\n".join(map(_trace, _causes(error)))
    return True


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    seen = set()
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        yield error
        error = error.__cause__ if error.__suppress_context__ else error.__context__


def _trace(error: BaseException) -> str:
    frames = "".join(traceback.format_tb(error.__traceback__))
    message = error if isinstance(error, IMPERSONAL) else "(its message is logged only at the debug level)"
    return f"Traceback (most recent call last):\n{frames}{type(error).__name__}: {message}"
