"""The three translators, on lines that the real binaries printed for one and the same scripted turn."""

import json
from contextlib import suppress
from pathlib import Path

import pytest

from turnwire.adapters import AgentError, File, Reasoning, Retraction, Text, ToolCall, ToolResult, Usage
from turnwire.adapters.acp.translate import AcpTranslator
from turnwire.adapters.acp.usage import reported
from turnwire.adapters.claude_code.translate import ClaudeTranslator
from turnwire.adapters.claude_code.usage import Meter
from turnwire.adapters.codex.translate import CodexTranslator
from turnwire.adapters.process.answer_text import AnswerText


def recorded(runtime):
    text = (Path(__file__).parent / "recorded" / f"{runtime}.jsonl").read_text()
    return [json.loads(line) for line in text.splitlines()]


def claude_code(lines):
    translator = ClaudeTranslator(AnswerText(), Meter(Usage(11, 7)))  # the process's earlier turn
    return [event for line in lines for event in translator.translate(line)]


CODEX_THREAD = next(line["params"]["threadId"] for line in recorded("codex") if "params" in line)


def codex(lines):
    translator = CodexTranslator(AnswerText(), CODEX_THREAD, "m")
    notifications = [line for line in lines if isinstance(line.get("params"), dict)]
    return [event for line in notifications for event in translator.translate(line["method"], line["params"])]


def opencode(lines):
    translator, events = AcpTranslator(AnswerText()), []
    for line in lines:
        match line:
            case {"params": {"update": update}}:
                events += translator.update(update)
            case {"params": {"toolCall": dict(fields)}}:
                events += translator.tool(fields, asking=True)
            case {"result": dict(result)}:
                events += translator.result(result, "opencode")
    return events


@pytest.mark.parametrize(
    ("translate", "shell", "write", "tokens"),
    [
        (claude_code, "Bash", "Write", (25, 18, 5)),
        (codex, "shell", "apply_patch", (25, 18, 5)),
        (opencode, "bash", "write", (3, 4, 5)),  # it reports only the turn's last request
    ],
)
def test_a_recorded_turn_gives_each_event_once(translate, shell, write, tokens):
    events = translate(recorded(translate.__name__))

    thought, let, me, run, ran, edit, edited, file, done = (e for e in events if not isinstance(e, Usage))
    assert [thought, let, me, done] == [Reasoning("Hm."), Text("Let "), Text("me."), Text("\n\nDone.")]
    assert (type(run), run.name, run.arguments["command"]) == (ToolCall, shell, "echo hi")
    assert (ran.call_id, ran.output.strip(), ran.failed) == (run.call_id, "hi", False)
    assert (type(edited), edited.call_id, edited.name) == (ToolResult, edit.call_id, write)
    assert file == File("/project/a.txt")
    usage = sum((event for event in events if isinstance(event, Usage)), Usage())
    assert (usage.input, usage.output, usage.cache_read) == tokens


@pytest.mark.parametrize("translate", [claude_code, codex])
def test_text_that_came_without_deltas_is_still_shown(translate):
    lines = [line for line in recorded(translate.__name__) if '"delta"' not in json.dumps(line)]

    assert [event for event in translate(lines) if isinstance(event, Text)] == [
        Text("Let me."),
        Text("\n\nDone."),
    ]


def misshapen(value):
    """Every copy of `value` that has one of its parts replaced by something of another shape."""
    if isinstance(value, dict):
        for key, part in value.items():
            yield from ({**value, key: other} for other in (None, 7, "x", [], [7], {}, *misshapen(part)))
    elif isinstance(value, list):
        for index, part in enumerate(value):
            yield from ([*value[:index], other, *value[index + 1 :]] for other in (7, *misshapen(part)))


@pytest.mark.parametrize("translate", [claude_code, codex, opencode])
def test_a_field_of_any_shape_gives_well_formed_events_or_an_agent_error(translate):
    lines = recorded(translate.__name__)
    for index, line in enumerate(lines):
        for mutant in misshapen(line):
            with suppress(AgentError):
                for event in translate([*lines[:index], mutant, *lines[index + 1 :]]):
                    for name in "text", "call_id", "name", "title", "output", "path":
                        assert isinstance(event, Usage) or isinstance(getattr(event, name, ""), str), mutant
                    assert isinstance(getattr(event, "arguments", {}), dict), mutant


def test_a_retry_withdraws_only_the_unsettled_text_and_only_once_it_answers():
    answer = AnswerText()
    list(answer.add("m1", "kept"))
    answer.settle()
    list(answer.add("m2", "broken"))

    answer.abandon()

    assert answer.unsettled == "broken"
    assert list(answer.add("m3", "whole")) == [Retraction(len("\n\nbroken")), Text("\n\nwhole")]


@pytest.mark.parametrize(("total", "output"), [(135, 35), (120, 20), (None, 20)])
def test_an_acp_agents_output_includes_its_reasoning_however_the_agent_counts(total, output):
    usage = {"inputTokens": 100, "outputTokens": 20, "thoughtTokens": 15, "totalTokens": total}

    assert (reported(usage, None).output, reported(usage, None).reasoning) == (output, 15)
