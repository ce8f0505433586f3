"""An approval or a question as an interrupt, with the schema of the payload that answers it."""

from typing import Any, Literal, NotRequired

from typing_extensions import TypedDict

from ...adapters import Permission, Question
from ...web.front_ends.outline import Asked

APPROVAL_SCHEMA = {
    "type": "object",
    "properties": {"approved": {"type": "boolean"}},
    "required": ["approved"],
}


class Interrupt(TypedDict):
    """It has no `expiresAt`, because past that time the client would refuse to send a decision."""

    id: str
    reason: Literal["tool_call", "confirmation", "input_required"]
    message: str
    responseSchema: dict[str, Any]
    toolCallId: NotRequired[str]


def interrupt(asked: Asked) -> Interrupt:
    match asked.request:
        case Permission(tool=tool, patterns=patterns):
            shown: Interrupt = {
                "id": str(asked.bookmark),
                "reason": "tool_call" if asked.use else "confirmation",
                "message": f"Allow {tool}: {', '.join(patterns)}?" if patterns else f"Allow {tool}?",
                "responseSchema": APPROVAL_SCHEMA,
            }
        case Question(questions=questions):
            fields = {str(each.get("question")): _field(each) for each in questions if isinstance(each, dict)}
            shown = {
                "id": str(asked.bookmark),
                "reason": "input_required",
                "message": "\n".join(fields),
                "responseSchema": {"type": "object", "properties": fields, "required": list(fields)},
            }
    return {**shown, "toolCallId": asked.use.id} if asked.use else shown


def _field(question: dict[str, Any]) -> dict[str, Any]:
    """The options are examples, since the user may also answer in their own words."""
    options = question.get("options")
    labels = (
        [each.get("label") for each in options if isinstance(each, dict)] if isinstance(options, list) else []
    )
    fields = {"type": "string", "title": question.get("header"), "examples": labels}
    return {name: value for name, value in fields.items() if value}
