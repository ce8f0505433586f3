"""Any stored history becomes a conversation that the strictest server accepts."""

import re
from copy import deepcopy
from dataclasses import replace
from itertools import pairwise
from random import Random

import pytest

from tests.support.strict_servers import broken_rule, calls_in
from turnwire.adapters import Message, Reasoning, Text, ToolCall, ToolResult
from turnwire.adapters.openai.conversation import NO_ANSWER, NO_PROMPT, Caution, Window, conversation
from turnwire.adapters.openai.fitting import size
from turnwire.adapters.openai.replies import filter_memo, reply_memo

TEXTS = ["", " \n", "a", "\n\nb", "long " * 300]
IDS = ["", "call_0", "call_0", "Ab3dEf6hI", "functions.f:0", "toolu_" + "x" * 60]
NAMES = ["f", "Read file", "", "é" * 70]


def random_call(random):
    call = ToolCall(random.choice(IDS), random.choice(NAMES), {"text": random.choice(TEXTS)})
    return call, ToolResult(call.call_id, call.name, random.choice([*TEXTS, "huge\n" * 2000]))


def random_reply(random, least_calls):
    """One reply's parts, from this server, from another, or from a runtime that writes no memos."""
    parts = [Reasoning("hm"), Text(random.choice(TEXTS))]
    pairs = [random_call(random) for _ in range(random.randint(least_calls, 3))]
    if source := random.choice(["this", "other", None]):
        sent = {
            call.call_id: {"id": f"{source}-{call.call_id}", "extra_content": source} for call, _ in pairs
        }
        fields = {"reasoning_content": source * random.choice([1, 500])}
        if random.random() < 0.3:
            fields["content"] = f"<think>{source}</think>{parts[1].text}"
        parts.append(reply_memo(source, fields, sent))
    return parts + [part for pair in pairs for part in pair]


def random_message(random):
    role = random.choice(["user", "user", "assistant", "assistant", "assistant", "system"])
    if role != "assistant":
        return Message(role, [Text(random.choice(TEXTS))], unanswered=random.random() < 0.2)
    parts = [part for _ in range(random.randint(0, 3)) for part in random_reply(random, 0)]
    match random.choice(["whole", "stopped", "handed off", "interleaved", "filtered"]):
        case "stopped":
            del parts[random.randint(0, len(parts)) :]
        case "handed off":  # such a call is in its memo, but is not stored
            parts = [part for part in parts if random.random() < 0.7]
        case "interleaved":
            random.shuffle(parts)
        case "filtered":
            parts.append(filter_memo(random.choice(["this", "other"])))
    return Message(role, parts)


def sent(history, window, answer=(), system_prompt=""):
    prompt = Message("user", [Text("now")])
    return conversation(history, prompt, answer, system_prompt=system_prompt, source="this", window=window)


@pytest.mark.parametrize("seed", range(5))
def test_any_history_makes_a_valid_conversation_within_its_window(seed):
    random = Random(seed)
    for _ in range(200):
        history = [random_message(random) for _ in range(random.randint(0, 12))]
        answer = [part for _ in range(random.randint(0, 2)) for part in random_reply(random, 1)]
        room = random.choice([None, random.randint(0, 20_000)])
        window = Window(random.choice([0, 1, 2, 5, 40]), room, random.choice(list(Caution)))
        arguments = {"answer": answer, "system_prompt": random.choice(["", "Be brief."])}
        untouched = deepcopy((history, answer))

        messages = sent(history, window, **arguments)

        assert broken_rule(messages) is None, messages
        assert (history, answer) == untouched
        assert "other" not in str(messages)
        assert all(re.fullmatch("this-.*|[A-Za-z0-9]{9}", call["id"]) for call in calls_in(messages))
        prompt_at = max(at for at, message in enumerate(messages) if message["role"] == "user")
        assert messages[prompt_at]["content"].endswith("now")
        assert all(one["role"] == "tool" for one, then in pairwise(messages) if then == NO_ANSWER)
        assert len(calls_in(messages[prompt_at:])) == sum(isinstance(part, ToolCall) for part in answer)
        earlier = [message for message in messages[:prompt_at] if message["role"] != "system"]
        assert sum(len(message.get("tool_calls", [message])) for message in earlier) <= window.items
        if room is not None:
            assert size(messages) <= room or messages == sent(history, replace(window, size=0), **arguments)


def said(*pairs):
    return [Message(role, [Text(text)]) for role, text in pairs]


def test_a_greeting_and_injected_messages_all_reach_the_model():
    history = said(
        ("system", "rule"),
        ("assistant", "greeting"),
        ("user", "first"),
        ("assistant", "answer"),
        ("system", "note"),
        ("assistant", "addition"),
        ("user", "aside"),
    )
    assert [tuple(message.values()) for message in sent(history, Window(40), system_prompt="Be brief.")] == [
        ("system", "Be brief.\n\nrule\n\nnote"),
        ("user", NO_PROMPT["content"]),
        ("assistant", "greeting"),
        ("user", "first"),
        ("assistant", "answer\n\naddition"),
        ("user", "aside\n\nnow"),
    ]


@pytest.mark.parametrize(("limit", "results"), [(2, []), (3, []), (4, ["B"]), (5, ["B"]), (6, ["A", "B"])])
def test_a_turn_that_is_longer_than_the_window_loses_its_first_calls(limit, results):
    calls = [ToolCall("a", "Read file", {}), ToolCall("b", "f", {})]
    parts = [*calls, ToolResult("b", "f", "B"), ToolResult("a", "Read file", "A"), Text("so")]
    messages = sent([*said(("user", "q")), Message("assistant", parts)], Window(limit))
    assert [message["content"] for message in messages if message["content"]] == ["q", *results, "so", "now"]


def test_a_reply_with_more_calls_than_the_window_holds_loses_only_its_first_ones():
    ids = [str(number) for number in range(20)]
    parts = [reply_memo("this", {}, {each: {} for each in ids})]
    parts += [part for each in ids for part in (ToolCall(each, "f", {}), ToolResult(each, "f", each))]
    messages = sent([*said(("user", "q")), Message("assistant", [*parts, Text("so")])], Window(40))
    assert [message["content"] for message in messages if message["role"] == "tool"] == ids[1:]
