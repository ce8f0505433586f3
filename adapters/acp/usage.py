"""The tokens of an ACP agent's turn."""

from ..events import CHARACTERS_PER_TOKEN, Usage, input_tokens
from ..reading.json_values import count_in
from ..upstream.usage import with_total


def reported(usage: object, model: str | None) -> Usage:
    counted = Usage(
        input=count_in(usage, "inputTokens"),
        output=count_in(usage, "outputTokens"),
        reasoning=count_in(usage, "thoughtTokens"),
        cache_read=count_in(usage, "cachedReadTokens"),
        cache_write=count_in(usage, "cachedWriteTokens"),
        model=model,
    )
    # Some agents, such as opencode, count the reasoning apart from the output. Only their total shows that.
    return with_total(counted, count_in(usage, "totalTokens"))


class EarlierCalls:
    """opencode reports the tokens of only the last model call of a turn. This estimates those before it."""

    def __init__(self) -> None:
        self._open: set[str] = set()
        #: The characters that the turn has added to the context, and how many of them the model wrote.
        self._added = self._written = 0
        #: Both counts at the start of each model call.
        self._starts = [(0, 0)]
        self._has_results = False

    def note_call(self, call_id: str) -> None:
        self.note_written(0)
        self._open.add(call_id)

    def note_result(self, call_id: str, arguments: object, output: str) -> None:
        self.note_written(len(str(arguments)))
        self._open.discard(call_id)
        self._added += len(output)
        self._has_results = True

    def estimate(self, last: Usage) -> Usage | None:
        *earlier, (added, written) = self._starts
        context = input_tokens(last)
        if not (earlier and context):
            return None
        read = sum(max(0, context - (added - before) // CHARACTERS_PER_TOKEN) for before, _ in earlier)
        cached = read * last.cache_read // context
        return Usage(read - cached, written // CHARACTERS_PER_TOKEN, cache_read=cached, estimated=True)

    def note_written(self, characters: int) -> None:
        """Whatever the model writes once all its tool calls have their results comes from its next call."""
        if self._has_results and not self._open:
            self._starts.append((self._added, self._written))
            self._has_results = False
        self._added += characters
        self._written += characters
