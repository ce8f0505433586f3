"""What has to hold for a chore, however often its turn has changed workers."""

import json
import zlib
from collections import Counter, defaultdict
from dataclasses import dataclass, field

from tests.support import chores
from tests.support.client import Frame
from tests.support.reader import Reader
from turnwire.api.chat.frames import Frames
from turnwire.engine.journal.batches import read
from turnwire.engine.journal.stored_events import Private
from turnwire.engine.turns.progress import CUT_OFF


@dataclass
class Chore:
    """What one client did and saw."""

    name: str
    runtime: str
    stream: Reader
    #: The client's decision about each call, by its mark.
    decisions: dict[str, bool] = field(default_factory=dict)
    is_stopped: bool = False

    @property
    def outcome(self):
        return "cancelled" if self.stream.last.data.get("finish_reason") == "cancelled" else "completed"

    @property
    def calls(self):
        """Each call's frame, and that of its result."""
        results = [frame for frame in self.stream.frames if frame.event in ("tool-result", "tool-error")]
        calls = self.stream.data("tool-call")
        assert Counter(each.data["call_id"] for each in results) == {call["call_id"]: 1 for call in calls}
        by_id = {result.data["call_id"]: result for result in results}
        return [(call, by_id[call["call_id"]]) for call in calls]

    def describe(self):
        frames = (f"{each.id} {each.event} {each.data}" for each in self.stream.frames if each.id)
        return "\n".join([f"{self.name} on {self.runtime}, with the decisions {self.decisions}:", *frames])


def read_diary(path):
    """For each subject, such as a call's mark, what was noted about it in order."""
    diary = defaultdict(list)
    for line in path.read_text().splitlines():
        what, subject, *details = line.split()
        diary[subject].append(" ".join([what, *details]))
    return diary


def check_ending(chore):
    last = chore.stream.last
    assert last.event == "done", chore.describe()
    assert last.data["finish_reason"] == "stop" or (chore.is_stopped and chore.outcome == "cancelled")


def check_stream(db, turn, chore):
    """The client got each of the journal's public events once, in order, under its number."""
    render, public = Frames(turn.public_session_id, deltas_name_session=False), []
    for batch in read(db, turn.id, 0, 2**40):
        for number, event in enumerate(batch.events, batch.first):
            if not isinstance(event, Private):
                fields = dict(line.split(": ", 1) for line in render(event).decode().strip().split("\n"))
                public.append(Frame(fields["event"], json.loads(fields["data"]), number))
    assert [frame for frame in chore.stream.frames if frame.event != "heartbeat"] == public


def check_steps(chore):
    """Each word and each call came once and in its place, and no call was put to the user twice."""
    shown = []
    for frame in chore.stream.frames:
        if frame.event == "text-delta":
            shown += frame.data["text"].split()
        elif frame.event == "tool-call":
            shown.append(frame.data["arguments"]["mark"])
    marks = [step.mark for step in chores.steps_of(chore.name)]
    assert shown == (marks if chore.outcome == "completed" else marks[: len(shown)])
    asked = chore.stream.data("permission-request")
    assert len({request["arguments"]["mark"] for request in asked}) == len(asked)
    resolved = chore.stream.data("permission-resolved")
    assert [each["call_id"] for each in resolved] == [each["call_id"] for each in asked]


def check_history(chore, prompt, answer):
    text = "".join(part["data"]["text"] for part in answer["parts"] if part["data"]["type"] == "text")
    assert (prompt["parts"][0]["data"]["text"], text) == (chore.name, chore.stream.text)
    tools = [part["data"] for part in answer["parts"] if part["data"]["type"] == "tool"]
    statuses = {"tool-result": "completed", "tool-error": "error"}
    assert [
        (tool["call_id"], tool["tool"], *(tool["state"][name] for name in ("input", "status", "output")))
        for tool in tools
    ] == [
        (call["call_id"], call["tool"], call["arguments"], statuses[result.event], result.data["output"])
        for call, result in chore.calls
    ]


def check_runs(chore, diary):
    """No call ran twice or before its yes, and each result tells the truth about its call."""
    results = {call["arguments"]["mark"]: result for call, result in chore.calls}
    for mark, tool, _ in chores.steps_of(chore.name):
        noted, result = diary[mark], results.get(mark)
        has_run = "ran" in noted
        if has_run:
            assert noted == (["ran"] if tool == "look" else ["yes", "ran"]), f"{mark}: {noted}"
            assert result, f"{mark} ran unseen"
        if result and result.event == "tool-result":
            assert (has_run, result.data["output"]) == (True, f"did {mark}")
        elif result and result.data["output"] != CUT_OFF and not chore.is_stopped:
            assert (has_run, chore.decisions.get(mark)) == (False, False), f"{mark}: {result}"


def check_accounts(turn, chore, diary, charges):
    """`after_turn` may hear of a turn twice, but always the same. The ledger has it once, with its usage."""
    assert set(diary[turn.stream_id]) == {
        f"reported {chore.outcome} {zlib.crc32(chore.stream.text.encode())}"
    }
    usage = tuple(chore.stream.last.data["usage"][name] for name in ("input_tokens", "output_tokens"))
    assert charges[turn.id] == ([usage] if any(usage) else [])


def count(done, diary):
    """How much of what the faults should cause has happened."""
    counts = Counter()
    for chore in done:
        counts.update(["turns", f"{chore.outcome} turns"])
        for resumed in chore.stream.data("resumed"):
            counts.update(["resumes", f"{chore.runtime} resumes after a {resumed['reason']}"])
        for call, result in chore.calls:
            has_run = "ran" in diary[call["arguments"]["mark"]]
            is_cut_off = result.data["output"] == CUT_OFF
            counts["function runs"] += has_run
            counts["cut-off calls"] += is_cut_off
            counts["cut-off calls that had run"] += is_cut_off and has_run
        counts.update("yeses" if decision else "noes" for decision in chore.decisions.values())
    return counts
