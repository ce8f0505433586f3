"""The errors that callers of the engine handle: its own refusals, and the database's failures."""

from ..store import Conflict as Conflict
from ..store import StoreError as StoreError
from ..store import StoreFull as StoreFull
from ..store import StoreUnavailable as StoreUnavailable


class Refusal(Exception):
    """The engine will not do what was asked. The message is written for the person who asked."""

    #: Names the cause, for a front end that has words of its own for it.
    code: str | None = None


class Invalid(Refusal):
    """The request cannot be honoured as it stands."""


class TooLong(Invalid):
    code = "too_long"


class HistoryFull(Invalid):
    code = "history_full"


class Forbidden(Refusal):
    """The audience, or the host's `before_turn`, does not allow the request."""


class RefusedByHost(Forbidden):
    """The message is the reason that `before_turn` gave."""

    code = "refused"


class NotFound(Refusal):
    """What was asked for does not exist, or belongs to another user."""


class SessionNotFound(NotFound):
    def __init__(self) -> None:
        super().__init__("Session not found")


class UnknownAgent(NotFound):
    pass


class AgentDisabled(UnknownAgent):
    pass


class FileRefusal(Invalid):
    """An attachment cannot be used."""

    def __init__(self, message: str, file_name: str | None = None) -> None:
        super().__init__(message)
        self.file_name = file_name


class FileEmpty(FileRefusal):
    code = "file_empty"


class FileTooLarge(FileRefusal):
    code = "file_too_large"


class TooManyFiles(FileRefusal):
    code = "too_many_files"


class StorageFull(FileRefusal):
    code = "storage_full"


class FileNotTaken(FileRefusal):
    code = "file_not_taken"


class FileNotFound(FileRefusal):
    code = "file_not_found"

    def __init__(self, file_name: str | None = None) -> None:
        super().__init__(
            f"{file_name or 'The file'} was not found. It may have expired: upload it again", file_name
        )


class Busy(Refusal):
    """The session has a turn under way."""


class AlreadyRan(Refusal):
    """A repeated idempotency key belongs to a turn whose events are no longer stored."""


class AlreadySettled(Refusal):
    """The approval or question has already been answered."""


class TryLater(Refusal):
    """The same request may work after `seconds`."""

    def __init__(self, message: str, seconds: int = 1) -> None:
        super().__init__(message)
        self.seconds = seconds


class QueueFull(TryLater):
    pass


class RateLimited(TryLater):
    pass


class TooManyTurns(RateLimited):
    pass


class Overloaded(TryLater):
    pass
