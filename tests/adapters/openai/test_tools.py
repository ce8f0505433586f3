import re
import threading
import tomllib
from datetime import date
from pathlib import Path
from typing import Annotated, Literal

import pytest
from pydantic import BaseModel, Field

from tests.support.mock_model import Call
from turnwire.adapters import File, Permission, Text, ToolCall, ToolResult, Turn, Usage, read_only
from turnwire.adapters.events import Memo
from turnwire.adapters.openai import OpenAI


@pytest.fixture
def call(model, tmp_path):
    """Have the model call a tool, and return the turn's events."""

    def call(tool, arguments, name=None, **fields):
        model.reply(Call(name or tool.__name__, arguments, id="c1"))
        adapter = OpenAI(OpenAI.Settings(base_url=f"{model.url}/v1", model="m", tools=[tool]))
        events = adapter.run(Turn(text="hi", workspace=tmp_path, **fields))
        return [event for event in events if not isinstance(event, Usage | Memo)]

    return call


class Guest(BaseModel):
    name: str


@read_only
def book(
    guest: Guest,
    day: date,
    schema: Literal["a", "b"] = "a",
    nights: Annotated[int, Field(description="How long", gt=0)] = 1,
) -> dict:
    """Look a booking up."""
    return {"who": guest.name, "weekday": day.isoweekday(), "nights": nights, "day": day}


def save(name: str, turn: Turn) -> File:
    (turn.workspace / name).write_text("saved")
    return File(name)


def test_a_signature_is_the_schema_and_arguments_arrive_as_its_types(call, model):
    arguments = {"guest": {"name": "Ada"}, "day": "2024-01-01"}
    output = '{"who":"Ada","weekday":1,"nights":1,"day":"2024-01-01"}'
    assert call(book, arguments) == [
        ToolCall("c1", "book", arguments),
        ToolResult("c1", "book", output),
        Text("OK"),
    ]
    declared = model.requests[0].body["tools"][0]["function"]
    assert (declared["name"], declared["description"]) == ("book", "Look a booking up.")
    assert declared["parameters"]["required"] == ["guest", "day"]
    assert declared["parameters"]["properties"]["schema"]["enum"] == ["a", "b"]
    assert declared["parameters"]["properties"]["nights"]["description"] == "How long"
    assert model.requests[1].body["messages"][-1] == {"role": "tool", "tool_call_id": "c1", "content": output}


def test_an_approved_tool_gets_the_turn_and_reports_its_file(call, model, tmp_path):
    asked = []
    events = call(save, {"name": "a.txt"}, approve=lambda permission: not asked.append(permission))
    assert asked == [Permission("c1", "save", "other", [], {"name": "a.txt"})]
    assert File("a.txt") in events
    assert (tmp_path / "a.txt").read_text() == "saved"
    assert list(model.requests[0].body["tools"][0]["function"]["parameters"]["properties"]) == ["name"]


def test_a_refused_tool_does_not_run_and_the_model_is_told(call, model, tmp_path):
    assert call(save, {"name": "a.txt"})[1].failed
    assert not (tmp_path / "a.txt").exists()
    assert "denied" in model.requests[1].said("tool")[0]


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("save", {}, "name: Field required"),
        ("save", {"name": "a", "turn": 1}, "turn: Extra inputs"),
        ("save", "{broken", "one JSON object"),
        ("save", "[1]", "one JSON object"),
        ("end_chat", {}, "no tool named end_chat"),
    ],
)
def test_a_wrong_call_goes_back_to_the_model_without_asking_the_user(call, model, name, arguments, message):
    events = call(save, arguments, name, approve=pytest.fail)
    assert events[1].failed
    assert message in model.requests[1].said("tool")[0]


@pytest.mark.parametrize("error", [KeyError("order"), SystemExit("order")])
def test_a_tool_that_raises_fails_only_its_call(call, error):
    @read_only
    def broken():
        raise error

    output = f"{type(error).__name__}: {error}"
    assert call(broken, "")[1:] == [ToolResult("c1", "broken", output, failed=True), Text("OK")]


def test_a_result_that_is_not_json_is_logged_by_its_type_alone(call, caplog):
    class Order:
        def __repr__(self):
            return "<Order 1001>"

    @read_only
    def orders():
        return {"day": date(2024, 1, 1), "rows": [Order(), Order()]}

    assert "1001" not in call(orders, {})[1].output
    [warning] = caplog.messages
    assert re.match("The tool orders returned .*: Order", warning)
    assert "1001" not in warning


def test_a_cancel_does_not_wait_for_a_stuck_tool(call, model):
    release = threading.Event()

    @read_only
    def stuck(turn: Turn):
        turn.cancel.request()
        release.wait()

    assert call(stuck, {}) == [ToolCall("c1", "stuck", {})]
    assert len(model.requests) == 1
    release.set()


async def asynchronous(): ...
def starred(*names): ...
def opaque(event: threading.Event): ...


@pytest.mark.parametrize(
    ("tools", "message"),
    [
        (["no_such_module:f"], "no_such_module"),
        (["os:sep"], "callable"),
        ([lambda: 1], "needs a name"),
        ([read_only(asynchronous)], "plain function"),
        ([starred], "names cannot be passed by name"),
        ([opaque], "opaque cannot be a tool"),
        ([save, save], "two tools are named save"),
    ],
)
def test_a_function_that_cannot_be_a_tool_stops_start_up(tools, message):
    with pytest.raises(ValueError, match=message):
        OpenAI(OpenAI.Settings(base_url="http://127.0.0.1:1", model="m", tools=tools))


def test_the_example_in_the_docs_works(model, tmp_path, monkeypatch):
    page = (Path(__file__).parents[3] / "docs/tools.md").read_text()
    toml, python, *_ = re.findall(r"```\w+\n(.*?)```", page, re.DOTALL)
    (tmp_path / "shop.py").write_text(python)
    monkeypatch.syspath_prepend(tmp_path)
    tools = tomllib.loads(toml)["agents"]["support"]["tools"]
    agent = OpenAI(OpenAI.Settings(base_url=f"{model.url}/v1", model="m", tools=tools))

    model.reply(Call("order_status", {"order": 1}), Call("write_receipt", {"order": 7}))
    events = list(agent.run(Turn(text="hi", workspace=tmp_path, user="ada", approve=lambda _: True)))
    assert "shipped" in model.requests[1].text
    assert File(str(tmp_path / "receipt-7.txt")) in events
