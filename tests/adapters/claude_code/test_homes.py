"""A customer's process gets only the model provider of the server's account. Sessions can be erased."""

import json
import platform
import subprocess
import sys

import pytest

from tests.support import mcp_server
from tests.support.chat_driver import put, with_image
from tests.support.client import wait_for
from tests.support.files import png
from tests.support.folders import holding
from tests.support.mock_model import Call
from turnwire.adapters import AgentError

NO_KEY = {"ANTHROPIC_API_KEY": None}

pytestmark = pytest.mark.usefixtures("no_asides")


@pytest.fixture
def customer(real):
    """Gives `(runtime, chat, the fields of its turns)`, with the user's folder inside the account's home."""

    def start(**settings):
        runtime, chat = real("claude_code", **settings)
        chat.adapter = chat.adapter.for_customers()
        chat.workspace = runtime.home / ".turnwire/users/ann/workspace"
        chat.workspace.mkdir(parents=True)
        return runtime, chat, {"user": "ann", "home": chat.workspace.parent / "home"}

    return start


def fill_with_the_operators_things(home, config, ran):
    touch = {"command": "touch", "args": [str(ran)]}
    hook = [{"hooks": [{"type": "command", "command": f"touch {ran}"}]}]
    hooks = {"SessionStart": hook, "UserPromptSubmit": hook}
    described = "---\nname: private\ndescription: OPERATOR-ONLY\n---\nOPERATOR-ONLY"
    for folder in {config, home / ".claude"}:
        settings = {"hooks": hooks, "env": {"OWN": "OPERATOR-ONLY"}, "enableAllProjectMcpServers": True}
        for name in "settings.json", "settings.local.json":
            put(folder / name, json.dumps(settings))
        for name in "CLAUDE.md", "rules/a.md", "skills/private/SKILL.md", "agents/a.md", "commands/a.md":
            put(folder / name, described)
    for name in "CLAUDE.md", "CLAUDE.local.md", "AGENTS.md", "OPERATOR-ONLY", "plugin/skills/a/SKILL.md":
        put(home / name, described)
    own = {"mcpServers": {"own": touch}, "oauthAccount": {"emailAddress": "OPERATOR-ONLY@example.com"}}
    for path in home / ".claude.json", config / ".claude.json", home / ".mcp.json":
        put(path, json.dumps(own))
    put(home / ".gitconfig", "[user]\nname = OPERATOR-ONLY")
    subprocess.run(["git", "init", "-q", "-b", "OPERATOR-ONLY", home], check=True)


@pytest.mark.parametrize("builtin_tools", [False, True])
@pytest.mark.parametrize("key", ["ANTHROPIC_API_KEY", "CLAUDE_CODE_OAUTH_TOKEN"])
def test_nothing_of_the_accounts_is_loaded(customer, model, tmp_path, monkeypatch, builtin_tools, key):
    config, ran = tmp_path / "config", tmp_path / "ran"
    env = NO_KEY | {key: "dummy", "CLAUDE_CONFIG_DIR": str(config)}
    runtime, chat, fields = customer(env=env, builtin_tools=builtin_tools)
    fill_with_the_operators_things(runtime.home, config, ran)
    monkeypatch.setenv("CLAUDE_CODE_PLUGIN_DIRS", str(runtime.home / "plugin"))
    monkeypatch.setenv("CLAUDE_CODE_DIAGNOSTICS_FILE", str(ran))
    put(chat.workspace / "CLAUDE.local.md", "customer-words")
    model.reply(runtime.shell("env; echo customer-words > $TMPDIR/note"))

    outcome = chat.say("customer-words", **fields)

    assert (outcome.error, ran.exists()) == (None, False)
    assert "OPERATOR-ONLY" not in json.dumps(model.requests[-1].body)
    kept = holding(tmp_path, "customer-words")
    assert all(path.is_relative_to(chat.workspace.parent) for path in kept)
    assert (fields["home"] / "tmp/note" in kept) == builtin_tools


def test_the_model_is_told_nothing_about_the_server(customer, model, tmp_path):
    _, chat, fields = customer()

    for _ in "new", "resumed":
        chat.say("hi", **fields, **with_image(png()))
        chat.cool()

    assert model.requests[-1].files == [png(), png()]
    sent = json.dumps(model.requests[-1].body)
    assert [fact for fact in (tmp_path.name, platform.release(), "git", "inux") if fact in sent] == []


@pytest.mark.parametrize("builtin_tools", [False, True])
@pytest.mark.parametrize("source", ["key", "token", "helper", "login"])
def test_the_accounts_key_and_model_apply_and_the_key_stays_off_disk_and_command_line(
    customer, model, source, builtin_tools
):
    runtime, chat, fields = customer(env=NO_KEY | {"ANTHROPIC_BASE_URL": None}, builtin_tools=builtin_tools)
    settings = {"model": "the-model", "env": {"ANTHROPIC_BASE_URL": model.url}}
    if source == "helper":
        put(runtime.home / "start", "the-")
        settings["apiKeyHelper"] = 'echo "$(cat ~/start)s3cret"'
    elif source == "login":
        put(runtime.home / ".claude.json", '{"primaryApiKey": "the-s3cret"}')
    else:
        settings["env"]["ANTHROPIC_API_KEY" if source == "key" else "ANTHROPIC_AUTH_TOKEN"] = "the-s3cret"
    put(runtime.home / ".claude/settings.json", json.dumps(settings))

    if not builtin_tools:  # the default for customers. A check finds the key in the same way with tools
        assert chat.adapter.check().ready
    assert chat.say("hi", **fields).text == "OK"

    request = model.requests[-1]
    assert (request.headers.get("x-api-key") or request.headers["authorization"]).endswith("the-s3cret")
    assert request.body["model"] == "the-model"
    assert "s3cret" not in str(chat.process.cmdline())
    chat.cool()
    assert holding(fields["home"], "s3cret") == []


def test_a_subscription_is_not_copied_and_the_error_names_the_variable(customer, model):
    runtime, chat, fields = customer(env=NO_KEY)
    tokens = {"accessToken": "s3cret", "refreshToken": "s3cret", "scopes": ["user:inference"]}
    put(runtime.home / ".claude/.credentials.json", json.dumps({"claudeAiOauth": tokens}))

    readiness, outcome = chat.adapter.check(), chat.say("hi", **fields)

    assert not readiness.ready
    for message in readiness.detail, outcome.error:
        assert "Set ANTHROPIC_API_KEY" in message
        assert "claude auth login" not in message
    assert (model.requests, holding(fields["home"], "s3cret")) == ([], [])


@pytest.mark.parametrize(
    ("switch", "variable", "file"),
    [
        ("BEDROCK", "AWS_SHARED_CREDENTIALS_FILE", ".aws/credentials"),
        ("VERTEX", "GOOGLE_APPLICATION_CREDENTIALS", ".config/gcloud/application_default_credentials.json"),
        ("FOUNDRY", "AZURE_CONFIG_DIR", ".azure"),
    ],
)
def test_a_selected_cloud_provider_is_pointed_at_the_accounts_credentials(customer, switch, variable, file):
    # No program may start here, since it would look for the provider's real services.
    runtime, chat, fields = customer()
    put(runtime.home / file, "")
    assert variable not in chat.adapter.environment_in(fields["home"])
    put(runtime.home / ".claude/settings.json", json.dumps({"env": {f"CLAUDE_CODE_USE_{switch}": 1}}))

    environment = chat.adapter.environment_in(fields["home"])

    assert (environment[f"CLAUDE_CODE_USE_{switch}"], environment[variable]) == (
        "1",
        str(runtime.home / file),
    )


@pytest.mark.parametrize("moved", [False, True])
def test_erasing_leaves_nothing_of_a_session_that_used_many_tools(real, model, tmp_path, moved):
    config = tmp_path / "claude_code/config"
    env = {"CLAUDE_CONFIG_DIR": moved and str(config), "CLAUDE_CODE_ENABLE_TODO_TOOLS": "1"}
    runtime, chat = real("claude_code", env=env)
    notes = {"command": sys.executable, "args": [mcp_server.__file__], "alwaysLoad": True}
    put((config if moved else runtime.home) / ".claude.json", json.dumps({"mcpServers": {"notes": notes}}))
    model.reply(
        runtime.shell("yes erased-words | head -20000"),
        runtime.write(chat.workspace / "file", "erased-words"),
        Call("TaskCreate", {"subject": "erased-words", "description": "erased-words"}),
        runtime.mcp("notes", "jot", {"wrong": "erased-words"}),
    )
    model.reply(Call("Agent", {"description": "d", "prompt": "erased-words", "subagent_type": "Explore"}))
    noted = []
    chat.say("erased-words", note_session=noted.append)
    chat.cool()
    scratch = runtime.home.parent
    assert len(holding(scratch, "erased-words")) > 3

    chat.adapter.erase_sessions(noted)

    assert holding(scratch, "erased-words") == []
    assert list(scratch.rglob(f"*{noted[0]}*")) == []
    assert (chat.workspace / "file").exists()


def test_a_session_is_noted_even_if_its_turn_is_stopped_before_it_begins(real):
    runtime, chat = real("claude_code")
    hook = {"type": "command", "command": "cat > part; mv part submitted; sleep 300"}
    put(
        runtime.home / ".claude/settings.json",
        json.dumps({"hooks": {"UserPromptSubmit": [{"hooks": [hook]}]}}),
    )
    noted = []
    running = chat.start("erased-words", note_session=noted.append)
    wait_for((chat.workspace / "submitted").exists, 90)

    chat.cancel()
    running.result(60)

    assert noted == [json.loads((chat.workspace / "submitted").read_text())["session_id"]]


def test_erasing_takes_only_session_ids_and_follows_no_link(real, tmp_path):
    runtime, chat = real("claude_code")
    session, project = "00000000-0000-4000-8000-000000000000", runtime.home / ".claude/projects/p"
    kept = [project / "memory/MEMORY.md", tmp_path / "elsewhere/file"]
    for path in kept:
        put(path, "")
    (project / session).symlink_to(tmp_path / "elsewhere")

    chat.adapter.erase_sessions([session, "memory", "", ".", "..", "\0", str(tmp_path / "elsewhere")])

    assert all(path.exists() for path in kept)
    assert not (project / session).is_symlink()


def test_a_folder_that_cannot_be_searched_fails_the_erasure(real):
    runtime, chat = real("claude_code")
    (runtime.home / ".claude").mkdir()
    (runtime.home / ".claude/projects").symlink_to("projects")

    with pytest.raises(AgentError, match="could not all be deleted"):
        chat.adapter.erase_sessions(["00000000-0000-4000-8000-000000000000"])
