"""What is particular to the Agent Client Protocol: on opencode, and scripted where it differs."""

import json

import pytest

from tests.support.chat_driver import fake_agent, put
from turnwire.adapters import LengthLimit, ToolCall, ToolResult, Usage
from turnwire.adapters.acp import Acp


@pytest.mark.agents
def test_opencode_gets_the_repositorys_instructions_and_linked_ones_only_from_the_workspace(real, model):
    _, chat = real("opencode", env={"OPENCODE_DISABLE_PROJECT_CONFIG": None})
    put(chat.workspace / "../.git/HEAD", "")
    put(chat.workspace / "../AGENTS.md", "ROOT-RULE")
    link, told = chat.workspace / "AGENTS.md", []
    for target in "rules.md", "../other/rules.md":
        put(chat.workspace / target, "THE-RULE")
        link.unlink(missing_ok=True)
        link.symlink_to(target)
        chat.say("hi")
        told.append([rule in model.requests[-1].text for rule in ("ROOT-RULE", "THE-RULE")])

    assert told == [[True, True], [True, False]]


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
        ("error={'message': 'Internal error', 'data': 'no credit'}", "Internal error: no credit"),
        ("error={'message': 'Internal error', 'data': {'details': 'no credit'}}", ": no credit"),
        ("error={'data': {'message': json.dumps({'error': {'message': 'no credit'}})}}", ": no credit"),
        ("error={'message': 'Internal error', 'data': {'status': 402}}", "402"),
    ],
)
def test_any_ending_but_the_end_of_the_turn_is_a_failure(open_chat, reply, error):
    assert error in open_chat(fake_agent()).say(f"say('hi'); send(id=3, {reply})").error


def test_running_out_of_room_is_a_length_limit(open_chat):
    outcome = open_chat(fake_agent()).say("send(id=3, result={'stopReason': 'max_tokens'})")

    assert (outcome.of(LengthLimit), outcome.error) == ([LengthLimit()], None)


def test_a_command_may_be_written_as_in_a_shell():
    assert Acp.Settings(command="'/my tools/opencode' acp").command == ("/my tools/opencode", "acp")


LOGINS = [{"id": "browser", "name": "Log in with a browser"}, {"id": "api-key", "name": "Use FAKE_KEY"}]


def needing_login(env, **settings):
    return fake_agent(env={"FAKE_LOGINS": json.dumps(LOGINS), **env}, **settings)


def test_each_process_logs_in_by_the_method_that_is_set(open_chat):
    chat = open_chat(needing_login({"FAKE_KEY": "dummy"}, auth_method="api-key"))

    assert chat.adapter.check().ready
    assert chat.say("say('new')").text == "new"
    chat.cool()
    assert chat.say("say(str('<transcript' + '>' in prompt))").text == "False"


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({}, "Authentication required"),
        ({"auth_method": "nope"}, "'nope'"),
        ({"auth_method": "api-key"}, "FAKE_KEY is not set"),
    ],
)
def test_a_login_that_is_missing_or_fails_is_not_ready_and_lists_the_methods(open_chat, settings, reason):
    chat = open_chat(needing_login({}, **settings))

    readiness, error = chat.adapter.check(), chat.say("say('hi')").error

    assert (readiness.ready, readiness.detail) == (False, error)
    for words in reason, "auth_method", "browser", "api-key (Use FAKE_KEY)":
        assert words in error


def spend(total, currency="USD"):
    return f"say('hi'); update('usage_update', cost={{'amount': {total}, 'currency': '{currency}'}})"


def cost(outcome):
    return sum(outcome.of(Usage), Usage()).cost


def test_each_turn_reports_its_share_of_the_sessions_cost(open_chat):
    chat = open_chat(fake_agent())

    costs = [cost(chat.say(f"{spend(1)}; {spend(2)}")), cost(chat.say(spend(5)))]
    chat.cool()
    costs += [cost(chat.say(spend(9))), cost(chat.say(spend(99, "JPY")))]
    costs.append(cost(chat.say(f"{spend(14)}; os._exit(1)")))

    assert costs == [2, 3, 4, 0, 5]


def test_a_session_whose_cost_was_never_stored_is_not_charged_for_its_past(open_chat):
    chat = open_chat(fake_agent())
    chat.state = {"session": "fake-session"}

    assert [cost(chat.say(spend(total))) for total in (50, 52)] == [0, 2]


FINISH = "say('hi'); send(id=3, result={'stopReason': 'end_turn', 'usage': {'inputTokens': 1}})"
MODE = {"id": "mode", "currentValue": "build"}


@pytest.mark.parametrize("option", [{"id": "model"}, {"id": "llm", "category": "model"}])
def test_the_model_is_found_among_the_config_options(open_chat, option):
    opened = {"configOptions": [MODE, {**option, "currentValue": "the-model"}]}
    chat = open_chat(fake_agent(env={"FAKE_OPENED": json.dumps(opened)}))

    assert chat.say(FINISH).of(Usage) == [Usage(input=1, model="the-model")]


def test_a_change_of_model_is_reported(open_chat):
    change = f"update('config_option_update', configOptions={[{'id': 'model', 'currentValue': 'other'}]})"

    assert open_chat(fake_agent()).say(f"{change}; {FINISH}").of(Usage) == [Usage(input=1, model="other")]
