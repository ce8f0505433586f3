"""Shortens a conversation until it fits a limit on its items or on its size, with no I/O."""

from collections.abc import Callable, Iterable
from itertools import chain

from ..events import IMAGE_BYTES
from ..reading.json_values import Json
from ..upstream.providers.replies import without_reasoning

SHORTEST_CUT = 200

#: One message, or a reply and the results of its calls.
Step = list[Json]
#: The steps of an exchange. Only an exchange that was answered has more than one.
Steps = list[Step]


def size(items: Iterable[Json]) -> int:
    """A measure that grows with the tokens, which only the server can count."""
    return sum(len(repr(item)) + IMAGE_BYTES * len(item.get("attachments", ())) for item in items)


def within_items(exchanges: list[Steps], room: int) -> list[Steps]:
    """The last exchanges that hold no more than `room` messages, calls and results."""
    kept: list[Steps] = []
    for steps in reversed(exchanges):
        kept.append(shorter := _without_first_calls(steps, room, _count))
        if (room := room - sum(map(_count, shorter))) < 0:
            kept.pop()
            break
    return kept[::-1]


def within_size(current: Steps, earlier: list[Steps], room: int) -> tuple[Steps, list[Steps]]:
    """Shorten this turn until it leaves a quarter of the spare room, and fill what is left with history."""
    least = _total(_cut_results(_unreasoned(current), SHORTEST_CUT))
    spare = max(room - least, 0)
    # Some servers need this turn's reasoning, so it is given up one reply at a time.
    for count in range(1, len(current) + 1):
        current = _unreasoned(current[:count]) + current[count:]
        if _total(_cut_results(current, SHORTEST_CUT)) <= least + spare // 2:
            break
    longest = spare
    while (used := _total(_cut_results(current, longest))) > least + spare * 3 // 4:
        longest = longest * 2 // 3
    earlier = [_cut_results(_unreasoned(steps), (room - used) // 4) for steps in earlier]
    return _cut_results(current, longest), _latest(earlier, room - used)


def _latest(exchanges: list[Steps], room: int) -> list[Steps]:
    kept: list[Steps] = []
    left = room
    for steps in reversed(exchanges):
        shorter = _without_first_calls(steps, left, size)
        if (total := _total(shorter)) <= left:
            kept.append(shorter)
            left -= total
        elif len(steps) > 1:
            # The prompt is likely to refer to the latest answer, or to a document that the chat is about.
            if total > room or all(len(later) == 1 for later in kept):
                kept += _cut_texts(shorter, left)
            break
        elif total <= room:  # a lone message that could never fit is no reason to forget what came before it
            break
    return kept[::-1]


def _without_first_calls(steps: Steps, room: int, cost: Callable[[Step], int]) -> Steps:
    """The exchange with as many of its last calls as fit. Its first and last steps always stay."""
    if len(steps) < 3:
        return steps
    opening, *middle, ending = steps
    room -= cost(opening) + cost(ending)
    kept: Steps = []
    for step in reversed(middle):
        tails = (_from_call(step, first) for first in range(len(step) - 1))
        if tail := next((tail for tail in tails if cost(tail) <= room), None):
            kept.append(tail)
            room -= cost(tail)
        if tail != step:
            break
    return [opening, *reversed(kept), ending]


def _from_call(step: Step, first: int) -> Step:
    reply, *results = step
    return [reply | {"tool_calls": reply["tool_calls"][first:]}, *results[first:]]


def _count(step: Step) -> int:
    return 2 * (len(step) - 1) or 1


def _total(steps: Steps) -> int:
    return size(chain(*steps))


def _unreasoned(steps: Steps) -> Steps:
    return [[without_reasoning(reply), *results] for reply, *results in steps]


def _cut_results(steps: Steps, longest: int) -> Steps:
    longest = max(longest, SHORTEST_CUT)
    return [[reply, *(_cut(result, longest, ending=0) for result in results)] for reply, *results in steps]


def _cut_texts(steps: Steps, room: int) -> list[Steps]:
    """The exchange with the middle of its long messages left out, or nothing if even that does not fit."""
    longest = room
    while longest >= SHORTEST_CUT:
        shorter = [[_cut(item, longest, ending=longest // 3) for item in step] for step in steps]
        if _total(shorter) <= room:
            return [shorter]
        longest = longest * 9 // 10
    return []


def _cut(item: Json, longest: int, *, ending: int) -> Json:
    """The item with at most `longest` characters, which include the last `ending` of its text."""
    if len(text := item["content"]) <= longest:
        return item
    rest = f"\n[cut from {len(text)} characters to fit the context]"
    if ending:
        rest += f"\n{text[-ending:]}"
    return item | {"content": text[: longest - len(rest)] + rest}
