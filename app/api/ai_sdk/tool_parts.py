"""Keeps an answer's tool parts in a shape from which the stock client can send every decision.

The client sends a decision only if its part is in the message's last step, and no other part there is open.
So each call that may ask opens a step, and while one is open, later calls wait until they ask or end.
"""

from collections.abc import Iterator, Sequence

from ...adapters import Permission, ToolCall
from ...web.front_ends.legs import Frame
from ...web.front_ends.outline import Use
from .messages import described
from .request import SentPart

SETTLED = ("output-available", "output-error", "output-denied")
UNKNOWN = "This approval no longer waits."


class ToolParts:
    def __init__(self, held: Sequence[SentPart]) -> None:
        """`held` are the parts that the client has already."""
        self._shown: set[str] = set()
        self._open: set[str] = set()
        self._denied: set[str] = set()
        #: The part that opened the last step.
        self._latest: str | None = None
        for part in held:
            if part.type == "step-start":
                self._latest = None
            elif part_id := part.toolCallId:
                self._shown.add(part_id)
                if part.state not in SETTLED:
                    self._open.add(part_id)
                    self._latest = part_id
                if part.approval and part.approval.approved is False:
                    self._denied.add(part_id)

    def called(self, use: Use) -> Iterator[Frame]:
        if not self._open:
            yield from self._begin(use.id, use.call)

    def asked(self, approval_id: str, permission: Permission, use: Use | None) -> Iterator[Frame]:
        """An approval gets a part of its own if it has no call, or if its call is in an earlier step."""
        if use and use.id not in self._shown:
            yield from self._begin(use.id, use.call)
        part_id = use.id if use and use.id == self._latest else approval_id
        if part_id not in self._shown:
            title = ", ".join(permission.patterns)
            yield from self._begin(part_id, ToolCall("", permission.tool, permission.arguments, title))
        self._denied.discard(part_id)
        yield {"type": "tool-approval-request", "approvalId": approval_id, "toolCallId": part_id}

    def decided(self, approval_id: str, *, approved: bool) -> Iterator[Frame]:
        if approval_id in self._open:
            yield self._settle(approval_id, "Allowed" if approved else "Refused", failed=not approved)

    def returned(self, use: Use) -> Iterator[Frame]:
        if use.id not in self._shown:
            yield self._announce(use.id, use.call)
        if use.id not in self._open:
            return
        yield self._settle(use.id, use.output or "", failed=use.failed)
        # Another tab allowed the call first. A part that was denied cannot have an output.
        if use.id in self._denied and not use.failed:
            yield self._announce(f"{use.id}-ran", use.call)
            yield self._settle(f"{use.id}-ran", use.output or "", failed=False)

    def ended(self) -> Iterator[Frame]:
        """The client would send the decision of an open part again and again."""
        for part_id in sorted(self._open):
            yield self._settle(part_id, UNKNOWN, failed=True)

    def _begin(self, part_id: str, call: ToolCall) -> Iterator[Frame]:
        self._latest = part_id
        yield {"type": "start-step"}
        yield self._announce(part_id, call)

    def _announce(self, part_id: str, call: ToolCall) -> Frame:
        self._shown.add(part_id)
        self._open.add(part_id)
        return {"type": "tool-input-available", **described(part_id, call), "dynamic": True}

    def _settle(self, part_id: str, output: str, *, failed: bool) -> Frame:
        self._open.remove(part_id)
        if part_id in self._denied:
            return {"type": "tool-output-denied", "toolCallId": part_id}
        if failed:
            return {"type": "tool-output-error", "toolCallId": part_id, "errorText": output}
        return {"type": "tool-output-available", "toolCallId": part_id, "output": output}
