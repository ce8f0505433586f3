"""What is particular to the Agent Client Protocol: on opencode, and scripted where it differs."""

import json

import pytest

from tests.support.chat_driver import fake_agent, put
from turnwire.adapters import LengthLimit, ToolCall, ToolResult
from turnwire.adapters.acp import Acp


@pytest.mark.agents
def test_opencode_asks_once_about_each_call_though_its_config_says_never_to(real, model, tmp_path):
    runtime, chat = real("opencode")
    path = runtime.home / ".config/opencode/opencode.json"
    put(path, json.dumps(json.loads(path.read_text()) | {"permission": {"bash": "allow", "edit": "allow"}}))
    outside = tmp_path / "outside.txt"
    for call in runtime.shell("touch a"), runtime.write(outside, "a"), runtime.shell(f"rm {outside}"):
        model.reply(call)

    outcome = chat.say("go")

    assert [(asked.kind, asked.patterns[0]) for asked in outcome.permissions] == [
        ("command", "touch a"),
        ("edit", str(outside)),
        ("command", f"rm {outside}"),
    ]
    assert [result.failed for result in outcome.of(ToolResult)] == [False] * 3
    assert "task" not in model.requests[-1].tools


@pytest.mark.parametrize(("allow", "option"), [(True, "allow_once"), (False, "reject_once")])
def test_an_approval_counts_for_one_call_and_follows_its_announcement(open_chat, allow, option):
    chat = open_chat(fake_agent())
    announced = []

    def decide(permission):
        announced.extend(chat.last.events)
        return allow

    assert chat.say("say(ask('make')['result']['outcome']['optionId'])", allow=decide).text == option
    assert announced == [ToolCall("make", "sh", {"command": "make"}, "sh")]


@pytest.mark.parametrize(
    ("reply", "error"),
    [
        ("result={'stopReason': 'refusal'}", "refusal"),
        ("result={'stopReason': 'cancelled'}", "cancelled"),
        ("result={}", "stopped before it had finished"),
        ("error={'code': -32000, 'message': 'Authentication required'}", "Log in"),
        ("error='odd'", "odd"),
    ],
)
def test_any_ending_but_the_end_of_the_turn_is_a_failure(open_chat, reply, error):
    assert error in open_chat(fake_agent()).say(f"say('hi'); send(id=3, {reply})").error


def test_running_out_of_room_is_a_length_limit(open_chat):
    outcome = open_chat(fake_agent()).say("send(id=3, result={'stopReason': 'max_tokens'})")

    assert (outcome.of(LengthLimit), outcome.error) == ([LengthLimit()], None)


def test_a_command_may_be_written_as_in_a_shell():
    assert Acp.Settings(command="'/my tools/opencode' acp").command == ("/my tools/opencode", "acp")
