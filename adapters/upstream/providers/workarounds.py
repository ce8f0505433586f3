"""Changes to a request that some servers need, and others would refuse."""

import re
from collections.abc import Callable
from dataclasses import dataclass

from ...reading.json_values import Json
from ..parts import joined
from .replies import BLANK_REASONING


@dataclass(frozen=True)
class Workaround:
    """A change to the request, for a server whose refusal matches `complaint`."""

    complaint: str
    amend: Callable[[Json], Json]

    def answers(self, report: str) -> bool:
        return bool(re.search(self.complaint, report, re.IGNORECASE | re.DOTALL))


def _without(fields: Json, *names: str) -> Json:
    return {name: value for name, value in fields.items() if name not in names}


def _in_replies(amend: Callable[[Json], Json]) -> Callable[[Json], Json]:
    return lambda request: {
        **request,
        "messages": [amend(item) if item["role"] == "assistant" else item for item in request["messages"]],
    }


def _signed(reply: Json) -> Json:
    """Gemini checks the first call of each reply, and has this signature for calls that it did not make."""
    if "tool_calls" not in reply:
        return reply
    first, *others = reply["tool_calls"]
    stand_in = {"google": {"thought_signature": "skip_thought_signature_validator"}}
    return {**reply, "tool_calls": [{"extra_content": stand_in, **first}, *others]}


def _without_tool_role(request: Json) -> Json:
    """Leave the calls out, and give their results as the user's words."""
    names: dict[str, str] = {}
    said: list[Json] = []
    for item in request["messages"]:
        names |= {call["id"]: call["function"]["name"] for call in item.get("tool_calls", ())}
        if item["role"] == "tool":
            item = {"role": "user", "content": f"[{names[item['tool_call_id']]} returned: {item['content']}]"}
        if said and said[-1]["role"] == item["role"] and item["content"]:
            item = item | {"content": joined(said.pop()["content"], item["content"])}
        if item["content"]:
            said.append(_without(item, "tool_calls"))
    return {**request, "messages": said}


def _unknown(field: str) -> str:
    unknown = "unsupported|unknown|unrecognized|extra_forbidden|not permitted"
    return f"{field}.{{0,80}}({unknown})|({unknown}).{{0,80}}{field}"


WORKAROUNDS = (
    # Older versions of Azure's API, and Mistral's models on Azure, do not know this field.
    Workaround("stream_options|include_usage", lambda request: _without(request, "stream_options")),
    # After a handoff, Gemini and DeepSeek are sent replies that another server wrote.
    Workaround("missing.{0,20}thought_signature", _in_replies(_signed)),
    Workaround(
        "reasoning_content.{0,60}(passed back|missing)|missing.{0,20}reasoning_content",
        _in_replies(lambda reply: {"reasoning_content": BLANK_REASONING, **reply}),
    ),
    # A gateway may take the field from one provider and pass it to Groq or Cerebras, which refuse it.
    Workaround(
        _unknown("reasoning_content"), _in_replies(lambda reply: _without(reply, "reasoning_content"))
    ),
    # Some chat templates know only the user and the assistant. The first wording is llama.cpp's.
    Workaround("unable to generate parser for this template|roles must alternate", _without_tool_role),
    # Mistral's older models cannot have spoken in a reply that calls a tool.
    Workaround(
        "either content or tool_calls, but not both",
        _in_replies(lambda reply: {**reply, "content": None} if "tool_calls" in reply else reply),
    ),
)
