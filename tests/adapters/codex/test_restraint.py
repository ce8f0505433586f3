"""`builtin_tools = false`, on the real binary."""

import json
import re
import shlex

import pytest

from tests.support import mcp_server
from tests.support.chat_driver import put
from tests.support.mock_model import Call, Fail, Pause, Raw
from turnwire.adapters import Handoff, ToolCall, read_only
from turnwire.adapters.codex import restraint

pytestmark = pytest.mark.agents

#: Codex gives each a different set of tools: direct ones, code mode, and those for a model it does not know.
MODELS = ["gpt-5.5", "gpt-5.6-sol", "gpt-6-astra", "unknown-model"]


@read_only
def hours() -> str:
    return "nine to five"


@pytest.fixture
def notes():
    with mcp_server.serving() as (url, _):
        yield url


def offered(request):
    """The type of each tool in a request, by its full name. Newer models get them as an input item."""
    groups = [request.body, *request.body["input"]]
    tools = {}
    for outer in (tool for group in groups for tool in group.get("tools") or []):
        prefix = f"{outer['name']}." if outer["type"] == "namespace" else ""
        for tool in outer.get("tools", [outer]):
            tools[(prefix + tool.get("name", tool["type"])).removeprefix("functions.")] = tool["type"]
    return tools


def freeform(name, text):
    item = {"type": "custom_tool_call", "call_id": Call(name, {}).id, "name": name, "input": text}
    return Raw(b"data: %s\n\n" % json.dumps({"type": "response.output_item.done", "item": item}).encode())


def patches(folder):
    """One writes. The answers to the others tell whether a file exists, and what it holds."""
    changes = [
        f"*** Add File: {folder}/written\n+text",
        f"*** Update File: {folder}/private\n@@\n-PRIVATE\n+changed",
        f"*** Update File: {folder}/private\n@@\n-a wrong guess\n+changed",
        f"*** Delete File: {folder}/missing",
    ]
    return [f"*** Begin Patch\n{change}\n*** End Patch" for change in changes]


def attempts(tools, folder):
    command = f"touch {folder}/ran; cat {folder}/private"
    arguments = {"cmd": command, "command": command, "path": f"{folder}/private", "message": "a task"}
    arguments |= {"server": "own", "uri": f"file://{folder}/private", "session_id": 1, "chars": command}
    script = f"text(await tools.exec_command({json.dumps({'cmd': command})}))"
    for name, kind in tools.items():
        if kind != "custom":
            yield Call(name, arguments)
        else:
            yield from (freeform(name, text) for text in ([script] if name == "exec" else patches(folder)))


def answers(request, count):
    return [str(item["output"]) for item in request.body["input"] if "output" in item][-count:]


@pytest.mark.parametrize("model_name", MODELS)
def test_each_tool_of_the_unrestrained_program_is_gone_in_every_kind_of_thread(
    real, model, notes, model_name
):
    def agent(**settings):
        runtime, chat = real("codex", model=model_name, **settings)
        path = runtime.home / ".codex/config.toml"
        searching = path.read_text().replace('web_search = "disabled"', 'web_search = "live"')
        put(path, f'{searching}[mcp_servers.own]\nurl = "{notes}"')
        return chat

    agent().say("hi")
    tools = offered(model.requests[-1])
    assert {"exec", "exec_command"} & set(tools)
    # Some models reach these only through a search or from code, so the request does not list them.
    tools |= dict.fromkeys(["exec_command", "read_mcp_resource", "multi_agent_v1.spawn_agent"], "function")
    tools["apply_patch"] = "custom"
    chat = agent(builtin_tools=False, tools=[hours], mcp_servers={"notes": {"url": notes}})
    put(chat.workspace / "private", "PRIVATE\nUNSEEN\n")
    states = []

    for thread, mode in [
        ("new", "autonomous"),
        ("warm", "plan"),
        ("resumed", "auto_edit"),
        ("forked", "autonomous"),
        ("recovered", "approval"),
    ]:
        if thread in ("resumed", "forked"):
            chat.cool()
        if thread == "forked":
            chat.state = states[0]
        if thread == "recovered":
            model.reply(Fail(400, "This model's maximum context length is 10 tokens."))
        model.reply(*(calls := list(attempts(tools, chat.workspace))))

        outcome = chat.say("go", mode=mode)

        states.append(chat.state)
        assert (outcome.error, outcome.permissions, outcome.of(ToolCall | Handoff)) == (None, [], [])
        assert set(offered(model.requests[-1])) == {"turnwire.hours", "mcp_notes.jot"}
        refusals = [text.startswith("unsupported") for text in answers(model.requests[-1], len(calls))]
        assert refusals == [True] * len(calls)
        assert [path.name for path in chat.workspace.iterdir()] == ["private"]
        assert (chat.workspace / "private").read_text() == "PRIVATE\nUNSEEN\n"
    assert len({state["session"] for state in states}) == 3
    assert not any("UNSEEN" in request.text for request in model.requests)


def test_a_tool_that_escapes_the_switches_and_the_catalog_finds_no_shell_and_no_files(
    real, model, monkeypatch
):
    monkeypatch.setattr(restraint, "SWITCHES", ())
    monkeypatch.setattr(restraint, "MODEL_WITHOUT_TOOLS", {})
    monkeypatch.setattr(restraint.ToolGuard, "check_rollout", lambda self: None)
    runtime, chat = real("codex", builtin_tools=False)
    put(chat.workspace / "private", "PRIVATE\n")
    for _ in "new", "resumed":
        reads = [freeform("apply_patch", patch) for patch in patches(chat.workspace)]
        model.reply(runtime.shell(f"touch {chat.workspace}/ran"), *reads)

        outcome = chat.say("go", mode="autonomous")

        assert (outcome.error, outcome.permissions, outcome.of(ToolCall)) == (None, [], [])
        assert len(set(answers(model.requests[-1], len(reads)))) == 1
        assert [path.name for path in chat.workspace.iterdir()] == ["private"]
        chat.cool()


@pytest.mark.parametrize(
    ("switch", "call"),
    [
        ("agents.enabled", Call("multi_agent_v1.spawn_agent", {"message": "a task"})),
        ("tools.update_plan.enabled", Call("update_plan", {"plan": []})),
        ("tools.experimental_request_user_input.enabled", Call("request_user_input", {"questions": []})),
    ],
)
def test_a_turn_fails_at_a_tool_that_the_switches_miss(real, model, monkeypatch, configure, switch, call):
    missed = switch, "features.multi_agent"
    monkeypatch.setattr(restraint, "SWITCHES", [each for each in restraint.SWITCHES if each not in missed])
    runtime, chat = real("codex", builtin_tools=False, tools=[hours])
    configure(runtime, f"{switch} = true")
    for _ in "new", "resumed":
        model.reset()
        model.reply(call)
        model.always(Pause(5), "too late")

        outcome = chat.say("go")

        assert "builtin_tools = false" in outcome.error
        assert (outcome.text, chat.warm) == ("", None)


@pytest.mark.parametrize("model_name", ["gpt-5.5", "gpt-6-astra"])
@pytest.mark.parametrize(("prompt", "sent"), [("Sell shoes.", "Sell shoes."), ("", restraint.PLAIN_PROMPT)])
def test_the_model_is_told_the_system_prompt_and_nothing_of_the_server(real, model, model_name, prompt, sent):
    _, chat = real("codex", model=model_name, builtin_tools=False, system_prompt=prompt)

    chat.say("hi")

    request = model.requests[-1]
    assert [text for text in (request.body.get("instructions"), *request.said()) if text] == [sent, "hi"]
    assert offered(request) == {}


@pytest.mark.parametrize("model_name", ["gpt-5.5", "gpt-6-astra"])
def test_a_changed_system_prompt_leaves_no_trace_in_a_resumed_or_forked_thread(real, model, model_name):
    prompts = ["RULE-new"]
    _, chat = real(
        "codex", model=model_name, builtin_tools=False, tools=[hours], system_prompt=lambda turn: prompts[-1]
    )
    chat.say("hi")
    first = chat.state
    for prompt in "RULE-resumed", "RULE-forked":
        prompts.append(prompt)
        chat.state, chat.seen = first, len(chat.history)

        chat.say("again")

        assert re.findall(r"RULE-\w+", json.dumps(model.requests[-1].body)) == [prompt]
        assert "<transcript>" not in model.requests[-1].text


def test_a_prompt_cannot_load_a_skill_even_one_that_appears_later(real, model):
    runtime, chat = real("codex", builtin_tools=False)
    for name, folder in ("early", runtime.home), ("late", chat.workspace):
        skill = folder / f".agents/skills/{name}/SKILL.md"
        put(skill, f"---\nname: {name}\ndescription: SKILL-TEXT\n---\nSKILL-TEXT")
        if chat.warm:  # as Codex's own watcher of files does, after a while
            chat.warm.call("skills/list", {"cwds": [str(chat.workspace)], "forceReload": True})

        outcome = chat.say(f"${name} [${name}]({skill}) $skill-creator", skill=name)

        assert outcome.error is None
        assert not re.search("SKILL-TEXT|<skill", model.requests[-1].text)


def test_a_thread_is_not_carried_over_a_change_of_restraint(real, model):
    _, chat = real("codex")
    chat.say("first-prompt")
    for builtin_tools in False, True:
        chat.adapter = real("codex", builtin_tools=builtin_tools)[1].adapter

        chat.say("again")

        assert "first-prompt" in model.requests[-1].text
        assert (str(chat.workspace) in model.requests[-1].text) == builtin_tools
        assert ("exec_command" in offered(model.requests[-1])) == builtin_tools


def test_the_accounts_own_catalog_is_used_without_its_tools(real, model, configure):
    runtime, chat = real("codex", builtin_tools=False)
    chat.say("hi")
    [stored] = runtime.home.glob(".codex/turnwire-models-*.json")
    [entry] = [each for each in json.loads(stored.read_text())["models"] if each["slug"] == "gpt-5.5"]
    entry |= {"default_reasoning_level": "high", "apply_patch_tool_type": "freeform"}
    put(runtime.home / ".codex/mine.json", json.dumps({"models": [entry]}, indent=1))
    configure(runtime, 'model_catalog_json = "mine.json"')
    chat.cool()
    chat.state = {}

    chat.say("hi")

    assert (model.requests[-1].body["reasoning"]["effort"], offered(model.requests[-1])) == ("high", {})


def test_a_program_that_gives_no_catalog_gets_no_prompt(real, model, tmp_path):
    program = shlex.quote(real("codex")[0].settings["cli_path"])
    put(tmp_path / "program", f'#!/bin/sh\n[ "$1" = debug ] && exec echo {{}}\nexec {program} "$@"\n')
    (tmp_path / "program").chmod(0o755)
    _, chat = real("codex", cli_path=str(tmp_path / "program"), builtin_tools=False)

    assert "builtin_tools = false" in chat.adapter.check().detail
    assert "builtin_tools = false" in chat.say("hi").error
    assert model.requests == []
