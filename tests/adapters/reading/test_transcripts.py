"""Each runtime's transcripts, read into messages."""

import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.transcripts import line
from turnwire.adapters import Message, Reasoning, Text, ToolCall, ToolResult
from turnwire.adapters.claude_code import conventions as claude_code
from turnwire.adapters.openclaw import conventions as openclaw
from turnwire.adapters.reading.transcripts import NO_RESULT, read_messages


def said(*lines, runtime=claude_code):
    return [message for _, message in read_messages((text.encode() for text in lines), runtime.read_line)]


ANSWER = Message(
    "assistant",
    [Reasoning("Hm"), ToolCall("c", "ls", {"path": "."}), ToolResult("c", "ls", "no", True), Text("Done")],
)


def test_claudes_lines_for_one_answer_become_one_message():
    assert said(
        line("user", [{"type": "text", "text": "List"}, {"type": "image"}]),
        line("user", "A skill's text", isMeta=True),
        line("assistant", [{"type": "thinking", "thinking": "Hm"}]),
        line("assistant", [{"type": "tool_use", "id": "c", "name": "ls", "input": {"path": "."}}]),
        line("assistant", "A sub-agent's text", isSidechain=True),
        line("user", [{"type": "tool_result", "tool_use_id": "c", "content": "no", "is_error": True}]),
        line("assistant", "A copy of a request", "api-request-blob"),
        line("assistant", "Done"),
    ) == [Message("user", [Text("List")]), ANSWER]


def test_openclaws_lines_for_one_answer_become_one_message():
    call = {"type": "toolCall", "id": "c", "name": "ls", "arguments": {"path": "."}}
    result = {"role": "toolResult", "toolCallId": "c", "isError": True, "content": ["no"]}

    assert said(
        line("assistant", [{"type": "thinking", "thinking": "Hm"}, call], "message"),
        json.dumps({"type": "message", "message": result}),
        line("assistant", [{"type": "text", "text": "Done"}], "message"),
        runtime=openclaw,
    ) == [ANSWER]


def test_a_command_reads_as_it_was_typed_and_claudes_own_notes_are_left_out():
    name, message = "<command-name>/greet</command-name>", "<command-message>greet</command-message>"
    texts = [
        f"{message}\n{name}\n<command-args>Ann <3\nBo</command-args>",
        f"{name}\n  {message}\n  <command-args></command-args>",
        "<local-command-stdout>Total cost: $0</local-command-stdout>",
        "[Request interrupted by user for tool use]",
        f"What is {name}?",
    ]

    messages = said(*(line("user", text) for text in texts))

    assert [message.text for message in messages] == ["/greet Ann <3\nBo", "/greet", texts[-1]]


def test_an_answers_texts_are_paragraphs():
    [answer] = said(line("assistant", "Let me look."), line("assistant", "Done."))

    assert answer.text == "Let me look.\n\nDone."


def test_a_call_without_a_result_fails_and_a_result_without_a_call_is_dropped():
    assert said(
        line("user", [{"type": "tool_result", "tool_use_id": "stray"}]),
        line("assistant", [{"type": "tool_use", "id": "c", "name": "ls"}]),
    ) == [Message("assistant", [ToolCall("c", "ls", {}), ToolResult("c", "ls", NO_RESULT, True)])]


def test_half_a_surrogate_pair_costs_one_character_and_not_the_line():
    assert said(line("user", "cut \ud83d")) == [Message("user", [Text("cut \ufffd")])]


def test_a_line_nested_too_deeply_to_store_is_skipped():
    call = '[{"type": "tool_use", "id": "c", "name": "ls", "input": {"a": %s}}]'
    lines = (line("assistant", "X").replace('"X"', call % ("[" * n + "]" * n)) for n in (300, 5000))

    assert said(*lines) == []


words = st.sampled_from(["user", "assistant", "toolResult", "text", "tool_use", "tool_result", "c"])
values = words | st.none() | st.integers() | st.floats() | st.lists(words, max_size=1)
blocks = st.fixed_dictionaries(
    {"type": words, "id": words, "name": words, "tool_use_id": words, "text": values, "input": values}
)
messages = st.fixed_dictionaries({"role": words, "toolCallId": values, "content": values | st.lists(blocks)})
kinds = st.sampled_from(["user", "assistant", "message"])
lines = st.fixed_dictionaries({"type": kinds, "timestamp": values, "message": messages | values})


@pytest.mark.parametrize("runtime", [claude_code, openclaw])
@settings(derandomize=True, deadline=None, database=None)
@given(lines=st.lists(lines.map(lambda value: json.dumps(value).encode()) | st.binary(), max_size=8))
def test_any_lines_give_messages_in_which_every_call_has_its_result(runtime, lines):
    for at, message in read_messages(lines, runtime.read_line):
        calls = [part.call_id for part in message.parts if isinstance(part, ToolCall)]
        assert calls == [part.call_id for part in message.parts if isinstance(part, ToolResult)]
        assert message.parts
        assert abs(at) < 2**53
