from dataclasses import dataclass
from pathlib import Path

import pytest

from tests.support.mock_model import Call
from turnwire.adapters import Text, ToolCall, ToolResult, Turn
from turnwire.adapters.openai import OpenAI


@dataclass
class Called:
    #: The tool's schema, as the model was offered it.
    schema: dict
    call: ToolCall
    #: The arguments of each request for approval.
    asked: list
    result: ToolResult
    #: What the model was told.
    told: str


@pytest.fixture
def call(model):
    """Has the model call a tool with this JSON text, in a turn that must go on to its answer."""

    def call(tool, arguments="{}", **fields):
        model.reset()
        model.reply(Call(tool.__name__, arguments))
        asked = []
        turn = Turn(text="hi", workspace=Path(), approve=lambda it: not asked.append(it.arguments), **fields)
        events = list(OpenAI(OpenAI.Settings(base_url=f"{model.url}/v1", model="m", tools=[tool])).run(turn))
        made, result, answer = (event for event in events if isinstance(event, ToolCall | ToolResult | Text))
        assert answer == Text("OK")
        schema = model.requests[0].body["tools"][0]["function"]["parameters"]
        return Called(schema, made, asked, result, model.requests[1].said("tool")[0])

    return call


@pytest.fixture
def taking():
    """Makes a tool with one parameter, `value`, which answers with the `repr` of what it got."""

    def make(annotation, *default):
        def tool(value):
            return repr(value)

        tool.__annotations__, tool.__defaults__ = {"value": annotation}, default
        return tool

    return make
