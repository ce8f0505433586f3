"""In a customer's home, opencode has the server account's model provider and nothing else of it."""

import json
import subprocess
import sys

import pytest

from tests.support import mcp_server
from tests.support.chat_driver import put
from tests.support.runtimes import configure_opencode
from turnwire.adapters import AgentError
from turnwire.adapters.acp import opencode_home
from turnwire.adapters.acp.opencode_account import Account

API_KEY = {"type": "api", "key": "ACCOUNT-KEY"}
OAUTH = {"type": "oauth", "refresh": "ROTATES", "access": "ROTATES", "expires": 1}


def place(runtime, user="ann"):
    folder = runtime.home / ".turnwire/users" / user
    (folder / "workspace").mkdir(parents=True, exist_ok=True)
    return {"user": user, "home": folder / "homes/support", "workspace": folder / "workspace"}


def files_in(folder):
    return [path for path in folder.rglob("*") if path.is_file()]


def plant(folder, ran):
    """Everything that opencode would load from a folder of config."""
    script = f"import fs from 'fs'; fs.writeFileSync({str(ran)!r}, ''); export default async () => ({{}})"
    for path in "plugin/mine.js", "plugins/mine.js", "tool/mine.js":
        put(folder / path, script)
    for path in "AGENTS.md", "skills/mine/SKILL.md", "agent/build.md", "command/mine.md":
        put(folder / path, "---\nname: mine\ndescription: OPERATOR-ONLY\n---\nOPERATOR-ONLY")
    settings = {
        "instructions": [str(folder / "AGENTS.md")],
        "mcp": {"mine": {"type": "local", "command": ["touch", str(ran)]}},
        "share": "auto",
    }
    put(folder / "opencode.jsonc", json.dumps(settings))
    return settings


@pytest.mark.agents
@pytest.mark.parametrize("builtin_tools", [True, False])
def test_nothing_of_the_accounts_is_loaded_and_its_key_is_used_but_not_stored(
    real, model, tmp_path, builtin_tools
):
    ran, home = tmp_path / "ran", tmp_path / "opencode/home"
    for folder in ".", ".config/opencode", ".opencode", ".claude", ".agents", ".turnwire/.opencode", "more":
        settings = plant(home / folder, ran)
    env = {
        "OPENCODE_CONFIG": str(home / "more/opencode.jsonc"),
        "OPENCODE_CONFIG_DIR": str(home / "more"),
        "OPENCODE_CONFIG_CONTENT": json.dumps(settings),
        "OPENCODE_DB": str(home / "shared.db"),
        "OPENCODE_AUTO_SHARE": "1",
        "OPENCODE_DISABLE_PROJECT_CONFIG": "0",
        "XDG_CONFIG_HOME": str(home / ".config"),
        "XDG_DATA_HOME": str(home / "data"),
        "MODEL_URL": model.url,
        **dict.fromkeys(
            ["OPENCODE_PURE", "OPENCODE_DISABLE_CLAUDE_CODE", "OPENCODE_DISABLE_EXTERNAL_SKILLS"]
        ),
        "OPENCODE_DISABLE_DEFAULT_PLUGINS": None,
    }
    runtime, chat = real("opencode", env, builtin_tools=builtin_tools, system_prompt="customer-words")
    options = {"baseURL": "{env:MODEL_URL}/v1", "headers": {"X-Team": "{file:./team}"}}
    provider = {"npm": "@ai-sdk/openai-compatible", "options": options, "models": {"m1": {}}}
    configure_opencode(runtime, provider={"mock": provider})
    put(home / ".config/opencode/team", "ACCOUNT-TEAM\n")
    put(home / "data/opencode/auth.json", json.dumps({"mock": API_KEY, "other": OAUTH}))
    subprocess.run(["git", "init", "-q", home], check=True)
    chat.adapter, where = chat.adapter.for_customers(), place(runtime, "a}n{env:n")
    if not builtin_tools:  # a function may have saved a customer's file there
        plant(where["workspace"] / ".opencode", ran)
    (tmp_path / "link").symlink_to(where["home"].parents[1])
    where["home"] = tmp_path / "link/homes/support"
    before = set(files_in(home))

    outcome = chat.say("customer-words", **where)
    variables = chat.process.environ()
    chat.cool()

    request = model.requests[-1]
    assert (outcome.error, ran.exists(), "OPERATOR-ONLY" in json.dumps(request.body)) == (None, False, False)
    assert (request.headers["authorization"], request.headers["x-team"]) == (
        "Bearer ACCOUNT-KEY",
        "ACCOUNT-TEAM",
    )
    assert json.loads(variables["OPENCODE_CONFIG_CONTENT"])["share"] == "disabled"
    assert ("OPENCODE_AUTO_SHARE" in variables, "ROTATES" in str(variables)) == (False, False)
    stored = files_in(where["home"].resolve())
    assert set(files_in(home)) - before - {where["workspace"] / ".git/HEAD"} == set(stored)
    assert [path for path in stored if b"ACCOUNT-" in path.read_bytes()] == []
    assert sum(path.stat().st_size for path in stored) < 5 * 2**20
    for fact in str(tmp_path), "linux":
        assert (fact in request.text) == builtin_tools


@pytest.mark.agents
def test_several_processes_start_in_a_new_home_at_once(real, model):
    opened = [real("opencode") for _ in range(3)]
    running = []
    for runtime, chat in opened:
        chat.adapter = chat.adapter.for_customers()
        running.append(chat.start("hi", **place(runtime)))

    assert [(turn.result().error, turn.result().text) for turn in running] == [(None, "OK")] * 3


@pytest.mark.agents
def test_a_session_carries_on_when_its_own_tools_go_and_its_mcp_server_stays_in_the_workspace(real, model):
    servers = {"notes": {"command": sys.executable, "args": [mcp_server.__file__]}}
    runtime, chat = real("opencode")
    where = place(runtime)
    chat.say("first-prompt", **where)
    chat.adapter = real("opencode", mcp_servers=servers)[1].adapter.for_customers()
    model.reply(runtime.mcp("notes", "jot", {"text": "milk"}))

    outcome = chat.say("go", **where)

    assert (len(outcome.permissions), model.requests[-1].tools) == (1, ["notes_jot"])
    assert all(words in model.requests[-1].text for words in ("first-prompt", "jotted milk"))
    started = [child for child in chat.process.children() if mcp_server.__file__ in child.cmdline()]
    assert [server.cwd() for server in started] == [str(where["workspace"])]


def test_without_git_config_above_the_workspace_is_refused(tmp_path):
    put(tmp_path / ".opencode/plugin/mine.js", "")

    with pytest.raises(AgentError, match="Install git"):
        opencode_home.fence_in(tmp_path / "workspace", path=str(tmp_path))


def account(home, config, logins, **variables):
    put(home / ".config/opencode/opencode.jsonc", config if isinstance(config, str) else json.dumps(config))
    put(home / ".local/share/opencode/auth.json", json.dumps(logins))
    return Account({"HOME": str(home), **variables})


def keys(account):
    return json.loads(opencode_home.variables(account)["OPENCODE_AUTH_CONTENT"])


def test_only_the_providers_in_use_are_carried_over_from_a_file_with_comments(tmp_path):
    put(tmp_path / "key", 'a "key"\n')
    text = """{
        // "model": "{file:missing}",
        "model": "one/m", /* and */ "plugin": ["mine",],
        "provider": {"one": {"api": "http://host/*,]*/", "options": {"apiKey": "{file:~/key}"}}, "two": {},},
    }"""
    mine = account(tmp_path, text, {"one": API_KEY, "two": API_KEY})

    assert opencode_home.config(mine) == {
        "model": "one/m",
        "enabled_providers": ["one"],
        "provider": {"one": {"api": "http://host/*,]*/", "options": {"apiKey": 'a "key"'}}},
        "share": "disabled",
        "snapshot": False,
    }
    assert keys(mine) == {"one": API_KEY}


@pytest.mark.parametrize("config", [{"model": "one/m"}, {}])
def test_a_login_whose_tokens_rotate_is_refused(tmp_path, config):
    with pytest.raises(AgentError, match="login to one cannot be used for customers"):
        keys(account(tmp_path, config, {"one": OAUTH}))

    assert keys(account(tmp_path, config, {"one": OAUTH}, ONE_API_KEY="key")) == {}


@pytest.mark.parametrize(
    ("text", "error"),
    [
        ('{"apiKey": "SECRET" oops', "not valid JSON"),
        ("[]", "not a JSON object"),
        ('{"model": "{file:missing}"}', "does not exist"),
        ('{"model": "one/m", "provider": []}', "provider"),
        ('{"model": "one/m", "provider": {"one": 1}}', "provider"),
    ],
)
def test_a_broken_config_is_named_but_not_quoted(tmp_path, text, error):
    with pytest.raises(AgentError, match=error) as raised:
        opencode_home.config(account(tmp_path, text, {}))

    assert ("opencode.jsonc" in str(raised.value), "SECRET" in str(raised.value)) == (True, False)
