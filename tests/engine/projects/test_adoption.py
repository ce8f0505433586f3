import json
import os

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from turnwire.adapters import Message, Reasoning, Text, ToolCall, ToolResult
from turnwire.adapters.reading.transcripts import NO_RESULT, read_messages
from turnwire.engine.projects.adoption import Found, find

INDEX = "projects/garden/.xo/sessions/sessionslist.json"
GATEWAY = ".openclaw/agents/research/sessions"
CLAUDE_KEY = "claude:garden:web:0a1b2c3d"
NOON, NOON_MS = "2026-05-01T12:00:00.250Z", 1777636800250


def line(role, content, kind=None, **marks):
    message = {"role": role, "content": content}
    return json.dumps({"type": kind or role, "timestamp": NOON, "message": message, **marks})


def said(*lines):
    return [message for _, message in read_messages(text.encode() for text in lines)]


@pytest.fixture
def put(tmp_path):
    def put(name, content):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(content if isinstance(content, str) else json.dumps(content))

    return put


@pytest.fixture
def look(tmp_path, monkeypatch):
    for name in "CLAUDE_CONFIG_DIR", "CODEX_HOME":
        monkeypatch.delenv(name, raising=False)
    return lambda session_id="ours": find(session_id, projects_root=tmp_path / "projects", home=tmp_path)


def test_a_claude_session_comes_with_its_project_native_id_and_history(put, look, tmp_path):
    put(INDEX, {CLAUDE_KEY: {"sessionId": "ours", "nativeSessionId": "theirs", "directory": "/etc"}})
    put(".claude/projects/-any/theirs.jsonl", line("user", "Hi") + '\n{"type": "assistant", "mess')

    assert look() == Found(
        "claude_code",
        "garden",
        tmp_path / "projects/garden",
        state={"session": "theirs"},
        messages=[(NOON_MS, Message("user", [Text("Hi")]))],
    )
    assert look("another") is None


def test_claudes_transcripts_are_looked_for_where_it_is_told_to_keep_them(put, look, tmp_path, monkeypatch):
    monkeypatch.setenv("CLAUDE_CONFIG_DIR", str(tmp_path / "elsewhere"))
    put(INDEX, {CLAUDE_KEY: {"sessionId": "ours", "nativeSessionId": "theirs"}})
    put("elsewhere/projects/-any/theirs.jsonl", line("user", "Hi"))

    assert look().messages == [(NOON_MS, Message("user", [Text("Hi")]))]


def test_the_tokens_that_a_row_has_counted_are_carried_on(put, look):
    usage = {"input_tokens": 12, "cache_read_input_tokens": 3, "output_tokens": "many", "other": 1}
    put(INDEX, {CLAUDE_KEY: {"sessionId": "ours", "usage": usage}})

    assert look().usage == {"input": 12, "cache_read": 3}


@pytest.mark.parametrize(
    "typed",
    [
        {"type": "user_message", "message": "Hi"},
        {
            "type": "item_completed",
            "item": {"type": "UserMessage", "content": [{"type": "text", "text": "Hi"}]},
        },
    ],
)
def test_a_codex_session_comes_with_its_thread_and_what_was_said_in_it(put, look, typed):
    items = [
        {"type": "message", "role": "user", "content": [{"text": "<environment_context>"}]},
        {"type": "reasoning", "summary": [{"text": "Hm."}]},
        {"type": "function_call", "call_id": "a", "name": "exec_command", "arguments": '{"cmd": "ls"}'},
        {"type": "custom_tool_call", "call_id": "b", "name": "apply_patch", "input": "patch"},
        {"type": "function_call_output", "call_id": "a", "output": "notes.md"},
        {"type": "custom_tool_call_output", "call_id": "b", "output": "applied"},
        {"type": "message", "role": "assistant", "content": [{"type": "output_text", "text": "Done."}]},
    ]
    lines = [("event_msg", typed), *(("response_item", item) for item in items)]
    rollout = "\n".join(json.dumps({"type": kind, "payload": payload}) for kind, payload in lines)
    put(".codex/sessions/2026/05/01/rollout-2026-05-01T12-00-00-thread.jsonl", rollout)
    put(INDEX, {"codex:garden:web:0a1b2c3d": {"sessionId": "ours", "nativeSessionId": "thread"}})

    found = look()

    assert (found.agent, found.state) == ("codex", {"session": "thread"})
    assert [message.parts for _, message in found.messages] == [
        [Text("Hi")],
        [
            Reasoning("Hm."),
            *(ToolCall("a", "exec_command", {"cmd": "ls"}), ToolResult("a", "exec_command", "notes.md")),
            *(ToolCall("b", "apply_patch", {"input": "patch"}), ToolResult("b", "apply_patch", "applied")),
            Text("Done."),
        ],
    ]


@pytest.mark.parametrize("key", ["agent:research:web:one", "web:one"])
def test_an_openclaw_session_is_found_in_the_gateways_own_index(put, look, key):
    put(f"{GATEWAY}/sessions.json", {key: {"sessionId": "ours"}})
    put(f"{GATEWAY}/ours.jsonl", line("user", "Hi", "message"))

    assert look() == Found(
        "openclaw",
        model="openclaw/research",
        state={"session": "agent:research:web:one"},
        messages=[(NOON_MS, Message("user", [Text("Hi")]))],
    )


def test_an_openclaw_row_in_a_project_leads_to_the_gateways_transcript(put, look):
    put(INDEX, {"agent:research:web:one": {"sessionId": "ours"}})
    put(f"{GATEWAY}/sessions.json", {"agent:research:web:one": {"sessionId": "theirs"}})
    put(f"{GATEWAY}/theirs.jsonl", line("user", "Hi", "message"))

    assert (look().project, look().messages[0][1].text) == ("garden", "Hi")


@pytest.mark.parametrize("broken", ["", "{", "[]", "null", '{"a": 1}', '{"x": {"sessionId": "ours"}}'])
def test_a_broken_index_does_not_hide_a_later_one(put, look, broken):
    put("projects/first/.xo/sessions/sessionslist.json", broken)
    put("projects/a-plain-file", "")
    put(INDEX, "\ufeff" + json.dumps({CLAUDE_KEY: {"sessionId": "ours"}}))

    assert (look().project, look().state) == ("garden", {})


def test_a_pipe_in_place_of_an_index_is_not_opened(look, tmp_path):
    (tmp_path / INDEX).parent.mkdir(parents=True)
    os.mkfifo(tmp_path / INDEX)

    assert look() is None


@pytest.mark.parametrize("native_id", ["../../../outside", "*", "--help", "a\0b", "x" * 300, 7, None])
def test_a_native_id_that_is_not_a_plain_name_is_never_used(put, look, native_id):
    put(INDEX, {CLAUDE_KEY: {"sessionId": "ours", "nativeSessionId": native_id}})
    put(".claude/projects/-any/other.jsonl", line("user", "private"))
    put("outside.jsonl", line("user", "private"))

    assert (look().state, look().messages) == ({}, [])


def test_a_session_id_that_is_a_path_reads_no_transcript(put, look):
    put(f"{GATEWAY}/sessions.json", {"agent:research:web:one": {"sessionId": "../outside"}})
    put(f"{GATEWAY}/../outside.jsonl", line("user", "private", "message"))

    assert look("../outside").messages == []


@pytest.mark.parametrize("key", ["agent:..:web:x", "agent:a/b:web:x", "agent:main:x\r\nHeader: y"])
def test_a_gateway_key_that_is_unsafe_in_a_path_or_header_is_not_adopted(put, look, key):
    put(INDEX, {key: {"sessionId": "ours"}})

    assert look() is None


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
lines = st.fixed_dictionaries({"type": st.just("message"), "timestamp": values, "message": messages | values})


@settings(derandomize=True, deadline=None, database=None)
@given(st.lists(lines.map(lambda value: json.dumps(value).encode()) | st.binary(), max_size=8))
def test_any_lines_give_messages_in_which_every_call_has_its_result(lines):
    for at, message in read_messages(lines):
        calls = [part.call_id for part in message.parts if isinstance(part, ToolCall)]
        assert calls == [part.call_id for part in message.parts if isinstance(part, ToolResult)]
        assert message.parts
        assert abs(at) < 2**53
