"""What an adapter is given: one turn, with the means to ask the user and to detect a cancel."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, Protocol, get_args

from ..concurrency import new_flag
from .attachments import Attachment
from .events import Usage
from .history import Message, with_transcript
from .resumption import Resumption

Mode = Literal["plan", "approval", "auto_edit", "autonomous"]
MODES: tuple[Mode, ...] = get_args(Mode)  # from the strictest to the freest
DENIED = "Permission was denied, so the tool did not run."


@dataclass(slots=True)
class Permission:
    """A tool wants to run. `patterns` is the command, or the paths that it reads or edits."""

    call_id: str
    tool: str
    kind: Literal["read", "edit", "command", "other"]
    patterns: list[str]
    arguments: dict[str, Any]


@dataclass(slots=True)
class Question:
    """The agent asks the user something: `[{question, header?, options?: [{label, description}]}]`."""

    call_id: str
    tool: str
    questions: list[dict[str, Any]]


def is_skill(called: str, name: str) -> bool:
    """Whether `Turn.skill` names this skill. Case is ignored, and a `-` may stand for a `_` or a `:`."""
    return re.sub("[_:]", "-", called.lower()) == re.sub("[_:]", "-", name.lower())


class Warm(Protocol):
    """Something worth keeping for a session's next turn, such as its agent process."""

    def close(self) -> None: ...


class Cancel:
    """The signal that a turn must stop."""

    def __init__(self) -> None:
        self.requested = False
        self._event = new_flag()
        self._callbacks: list[Callable[[], object]] = []

    def request(self) -> None:
        self.requested = True
        self._event.set()
        for callback in list(self._callbacks):
            callback()

    def wait(self, seconds: float | None) -> bool:
        """Sleep, unless cancelled first. True if cancelled."""
        return self._event.wait(seconds)

    @contextmanager
    def calling(self, callback: Callable[[], object]) -> Iterator[None]:
        """Call `callback` on a cancel during the `with` block, or at once if the cancel came earlier.

        The callback may run on another thread or greenlet, perhaps twice, and must neither block nor raise.
        """
        self._callbacks.append(callback)
        try:
            if self.requested:
                callback()
            yield
        finally:
            self._callbacks.remove(callback)


@dataclass(kw_only=True)
class Turn:
    """One prompt to answer. The engine fills every field; the defaults are for an adapter's tests."""

    #: The prompt. It quotes or names each file that is not in `attachments`, and may otherwise be empty.
    text: str
    workspace: Path
    #: The prompt's files that the adapter `takes`.
    attachments: Sequence[Attachment] = ()
    #: Whose turn this is: the name of their key, or the id that the host's `authenticate` returned.
    user: str = ""
    #: The user's own home folder for this agent's process, if users must not share the server account's.
    home: Path | None = None
    session_id: str = ""
    #: Whether `session_id` was generated for this turn, so that no runtime can know it yet.
    opens_session: bool = False
    mode: Mode = "auto_edit"
    #: The plain name of the skill to call with `text`, if any.
    skill: str | None = None
    #: What the client gave as `model`, for a runtime that lets clients choose.
    model: str | None = None
    #: The last `State` of this session. Empty when the runtime needs a new session of its own.
    state: Mapping[str, Any] = field(default_factory=dict)
    #: Whether history was truncated, so that `state` is that of the last remaining turn. It is set only if
    #: the adapter `rewinds`.
    rewound: bool = False
    cancel: Cancel = field(default_factory=Cancel)
    #: What the session's last turn left here, if nothing has happened to the session since. Whatever
    #: is here when `run` ends is kept for the next turn, or closed.
    warm: Warm | None = None
    #: Marks the processes of this worker, so that they can be found if it is killed.
    worker_tag: str = ""
    max_line_bytes: int = 32 * 2**20
    max_tool_result_bytes: int = 256 * 1024
    #: Set this to the bytes that the model reads besides the conversation, for estimates of usage.
    preamble: int = 0
    #: Whether the turn may pause. If so, yield a `State` whenever the runtime could go on from it.
    continues: bool = False
    #: What the turn had done before it paused. None unless this run continues it.
    resumption: Resumption | None = None

    #: `history(n)` returns the session's opening system messages and the last `n` messages before this turn.
    #: `history(None)` returns all of them.
    history: Callable[[int | None], list[Message]] = lambda limit: []
    #: The messages that the runtime's session in `state` lacks.
    missed: Callable[[], list[Message]] = list
    #: The bytes of an attachment, this prompt's or an earlier message's. Text comes as UTF-8 with line feeds.
    read: Callable[[Attachment], bytes] = lambda attachment: b""
    #: Write an attachment to the workspace and return its path, if the runtime turns out not to take it.
    save: Callable[[Attachment], Path] = lambda attachment: Path(attachment.name)
    #: Decide by the execution mode, and ask the user if the mode requires it. Blocks; False on a cancel.
    approve: Callable[[Permission], bool] = lambda permission: False
    #: What to tell the model of the call with this id, after `approve` has returned False for it.
    denial: Callable[[str], str] = lambda call_id: DENIED
    #: Call this in place of `approve` before work that needs no approval, with the id of its call if it has
    #: one. False means that the work must not begin.
    clear: Callable[[str], bool] = lambda call_id: True
    #: The user's answer, or None if none came. Blocks.
    ask: Callable[[Question], str | None] = lambda question: None
    #: `approve` and `ask` stop waiting once this returns False. Set it if the runtime can die.
    runtime_alive: Callable[[], bool] = lambda: True
    #: Record the id of a session that the runtime stores outside `home`, for `Adapter.erase_sessions`.
    note_session: Callable[[str], None] = lambda session: None

    #: The server's own files and folders, which a sandbox must not show wherever they are.
    private: Sequence[Path] = ()
    #: Count what a model call has cost. Unlike a `Usage` event, this may come from any thread.
    spend: Callable[[Usage], None] = lambda usage: None
    #: Stop the turn and raise `Refused` if its user's budget is spent, with this many tokens still to count.
    check_budget: Callable[[int], None] = lambda pending: None
    #: Without a budget, an adapter can save itself the work of counting in mid-turn.
    has_budget: bool = False

    #: The operator's functions run inside this. In a Flask app it is a fresh application context.
    host_context: Callable[[], AbstractContextManager[object]] = nullcontext
    #: What the model and the user may be told of an exception in one of the operator's functions.
    describe_error: Callable[[BaseException], str] = lambda error: f"{type(error).__name__}: {error}"
    #: The ids of the open calls to those functions. Their results are fit for the user to see.
    function_calls: set[str] = field(default_factory=set)

    def cut(self, result: str) -> str:
        """A tool's result, cut to `max_tool_result_bytes` with a note that says so."""
        limit = self.max_tool_result_bytes
        if len(result) * 4 <= limit or len(encoded := result.encode(errors="replace")) <= limit:
            return result
        mark = f"\n[cut from {len(encoded)} bytes: max_tool_result_bytes]"
        return encoded[: max(0, limit - len(mark))].decode(errors="ignore") + mark

    def prompt(self, *, resumed: bool) -> str:
        """The text to send, preceded by any messages that the runtime's resumed or new session lacks."""
        return self.prompt_after(self.missed if resumed else lambda: self.history(None), resumed=resumed)

    def prompt_after(self, earlier: Callable[[], list[Message]], *, resumed: bool) -> str:
        """As `prompt`, with `earlier` for the messages that the runtime's session lacked before this turn."""
        if self.resumption is None:
            return with_transcript(earlier(), self.text)
        if resumed and self.resumption.known is not None:
            return self.resumption.prompt([], None)
        return self.resumption.prompt(earlier(), self.text)
