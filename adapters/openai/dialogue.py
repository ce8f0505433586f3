"""One turn's requests to the model. When a server refuses the history, less of it is sent."""

import secrets
from collections.abc import Collection, Generator
from dataclasses import dataclass, replace
from functools import cache, partial

from ..blocks import file_blocks
from ..contract import ContextOverflow, Unreadable
from ..events import Output, Part, Text, ToolCall, ToolResult
from ..history import Message, without_files
from ..interruptible import Cancelled
from ..reading.json_values import Json
from ..recovery import Unexplained
from ..turn import Turn
from ..upstream.completions import Completion
from ..upstream.parts import content, file_part
from .conversation import Caution, Window, conversation, holds_failed_turn
from .fitting import size
from .model_server import Filtered, ModelServer, Rejected, TooLong
from .replies import filter_memo, reply_memo
from .reply_text import ReplyText

#: After an overflow, the request aims at this share of the context. The rest is room for the answer.
SHARE_OF_CONTEXT = 0.75
#: The share of a request to try next, if the server does not say by how much it overflowed.
SHARE_OF_REQUEST = 0.5


@dataclass(frozen=True, slots=True)
class Model:
    """A model on its server, and how an agent asks it."""

    server: ModelServer
    #: Every field of a request but its messages.
    fields: Json
    system_prompt: str
    history_limit: int
    #: The kinds of file that it takes. After a handoff, the turn may have others.
    inputs: Collection[str]

    @property
    def source(self) -> str:
        """Names the model in memos. What it sends goes back to it alone."""
        return f"{self.fields['model']} at {self.server.root}"


#: A call's id, its tool's name, and its arguments as the model wrote them, which need not be JSON.
Call = tuple[str, str, str]


class Dialogue:
    def __init__(self, turn: Turn) -> None:
        self._turn = turn
        self._history = cache(turn.history)
        self._file_part = cache(partial(file_part, turn))
        #: The answer so far. Unlike the stored one, it includes the calls that hand off or end the chat.
        self._parts: list[Part] = []
        self._windows: dict[ModelServer, Window] = {}
        self._call_ids: set[str] = set()
        self._has_spoken = False
        if resumption := turn.resumption:
            self._parts += (part for part in resumption.parts if part not in resumption.unbegun)
            self._call_ids |= {part.call_id for part in resumption.parts if isinstance(part, ToolCall)}

    def ask(self, model: Model) -> Generator[Output, None, tuple[str, list[Call]]]:
        """Yield the events of the model's next reply, and return its text and its calls."""
        text = ReplyText(starts_paragraph=self._has_spoken)
        try:
            completion = yield from self._request(model, text)
        except Filtered:
            # A reply that has begun is never asked for again, so later turns must leave this one out.
            yield filter_memo(model.source)
            raise
        self._has_spoken |= bool(text.answer)

        calls, sent = [], {}
        for requested in completion.calls:
            call_id = self._unique(requested.id)
            calls.append((call_id, requested.name, requested.arguments))
            sent[call_id] = {**requested.extras, "id": requested.id}
        fields = completion.returned_fields | text.returned_fields
        if "tools" not in model.fields:
            fields.pop("reasoning_content", None)  # DeepSeek ignores it unless the request has tools
        self._parts.append(Text(text.answer))
        if fields or calls:
            self._parts.append(memo := reply_memo(model.source, fields, sent))
            yield memo
        return text.answer, calls

    def is_answered(self, call: ToolCall) -> bool:
        return any(isinstance(part, ToolResult) and part.call_id == call.call_id for part in self._parts)

    def answer(self, call: ToolCall, output: str) -> None:
        self._call_ids.add(call.call_id)
        self._parts += [call, ToolResult(call.call_id, call.name, output)]

    def _request(self, model: Model, text: ReplyText) -> Generator[Output, None, Completion]:
        window = self._windows.get(model.server) or Window(model.history_limit)
        while True:
            messages = self._messages(model, window)
            if self._turn.cancel.requested:
                raise Cancelled
            try:
                request = {**model.fields, "messages": list(map(self._encoded, messages))}
                return (yield from text.read(model.server.stream(request, self._turn)))
            except TooLong as error:
                # A file that overflowed one turn must not push the rest of the history out of all later ones.
                warier = self._warier(model, window, Caution.WITHOUT_UNANSWERED_FILES)
                window = warier or self._smaller(model, window, error)
            except Unreadable as error:
                if not (warier := self._warier(model, window, Caution.WITHOUT_FILES)):
                    raise error.naming(self._turn.attachments) from error
                window = warier
            except (Rejected, Unexplained) as error:
                # What made one turn fail is sent again with each later one, whatever the server calls it.
                history = self._history(model.history_limit)
                if isinstance(error, Unexplained) and not holds_failed_turn(history):
                    raise
                if not (warier := self._warier(model, window, max(Caution))):
                    raise
                window = warier
            self._windows[model.server] = window

    def _warier(self, model: Model, window: Window, most: Caution) -> Window | None:
        """The next window that leaves out more than this one."""
        refused = self._messages(model, window)
        windows = (replace(window, caution=each) for each in Caution if window.caution < each <= most)
        return next((each for each in windows if self._messages(model, each) != refused), None)

    def _smaller(self, model: Model, window: Window, error: TooLong) -> Window:
        refused = size(self._messages(model, window))
        share = error.share * SHARE_OF_CONTEXT if error.share else SHARE_OF_REQUEST
        window = replace(window, size=int(refused * share))
        if size(self._messages(model, window)) >= refused:
            raise ContextOverflow(
                f"The prompt does not fit into the model's context, even without the history. {error}"
            ) from error
        return window

    def _messages(self, model: Model, window: Window) -> list[Json]:
        prompt = Message("user", [Text(self._turn.text)], attachments=self._turn.attachments)
        return conversation(
            [without_files(message, but=model.inputs) for message in self._history(model.history_limit)],
            without_files(prompt, but=model.inputs),
            self._parts,
            system_prompt=model.system_prompt,
            source=model.source,
            window=window,
        )

    def _encoded(self, item: Json) -> Json:
        if "attachments" not in item:
            return item
        files = file_blocks(self._file_part, item["attachments"])
        return {"role": item["role"], "content": content(files, item["content"])}

    def _unique(self, call_id: str) -> str:
        """Approvals need a unique id, but some servers omit ids or reuse them in each reply."""
        if not call_id or call_id in self._call_ids:
            call_id = f"call_{secrets.token_hex(12)}"
        self._call_ids.add(call_id)
        return call_id
