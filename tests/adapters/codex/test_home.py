"""A customer's own Codex folder, on the real binary."""

import json
import sys

import pytest

from tests.support.chat_driver import put

pytestmark = pytest.mark.agents

KEY_LINE = 'env_key = "MOCK_API_KEY"'
CHATGPT_LOGIN = {"OPENAI_API_KEY": None, "tokens": {"access_token": "rotates", "refresh_token": "rotates"}}


@pytest.fixture
def home(tmp_path):
    return tmp_path / "ann"


@pytest.fixture
def customer(real):
    def start(provider=KEY_LINE, **settings):
        runtime, chat = real("codex", **settings)
        path = runtime.home / ".codex/config.toml"
        put(path, path.read_text().replace(KEY_LINE, provider))
        chat.adapter = chat.adapter.for_customers()
        return runtime, chat

    return start


@pytest.mark.parametrize("builtin_tools", [False, True])
@pytest.mark.parametrize("source", ["auth.json", "CODEX_API_KEY", "OPENAI_API_KEY"])
def test_an_api_key_reaches_the_model_and_not_the_users_disk(
    customer, model, home, holding, monkeypatch, source, builtin_tools
):
    runtime, chat = customer("requires_openai_auth = true", builtin_tools=builtin_tools)
    stored = runtime.home / ".codex/auth.json"
    if source == "auth.json":
        put(stored, json.dumps({"auth_mode": "apikey", "OPENAI_API_KEY": "sk-s3cret"}))
    else:
        put(stored, json.dumps(CHATGPT_LOGIN))
        monkeypatch.setenv(source, "sk-s3cret\n")  # as when it was read from a file

    if not builtin_tools:  # the default for customers. A check finds the key in the same way with tools
        assert chat.adapter.check().ready
    chat.say("hi", home=home)

    assert model.requests[-1].headers["authorization"] == "Bearer sk-s3cret"
    assert set(holding("sk-s3cret")) <= {stored}


def test_secrets_in_the_providers_table_reach_the_model_and_not_the_users_disk(
    customer, model, home, holding
):
    table = 'experimental_bearer_token = "s3cret-a"\nhttp_headers = { "X-Team" = "s3cret-b" }'
    runtime, chat = customer(table, builtin_tools=True)

    chat.say("hi", home=home)

    headers = model.requests[-1].headers
    assert (headers["authorization"], headers["x-team"]) == ("Bearer s3cret-a", "s3cret-b")
    assert holding("s3cret") == [runtime.home / ".codex/config.toml"]


def test_a_chatgpt_login_is_not_copied_and_the_error_says_what_to_set(customer, model, home, holding):
    runtime, chat = customer("requires_openai_auth = true")
    put(runtime.home / ".codex/auth.json", json.dumps(CHATGPT_LOGIN))

    readiness, outcome = chat.adapter.check(), chat.say("hi", home=home)

    assert (readiness.ready, readiness.detail) == (False, outcome.error)
    assert "CODEX_API_KEY" in outcome.error
    assert (model.requests, holding("rotates")) == ([], [runtime.home / ".codex/auth.json"])


def test_an_edit_of_the_accounts_provider_reaches_the_next_process(customer, model, home, configure):
    runtime, chat = customer()
    chat.say("hi", home=home)
    chat.cool()
    chat.state = {}
    configure(runtime, 'model_reasoning_effort = "high"', 'query_params = { "api-version" = "1" }')

    chat.say("hi", home=home)

    assert model.requests[-1].body["reasoning"]["effort"] == "high"


def test_a_broken_config_is_an_error_and_not_a_change_of_provider(customer, home, configure):
    runtime, chat = customer()
    configure(runtime, "broken")

    assert "config.toml cannot be read" in chat.say("hi", home=home).error


def test_even_with_its_own_tools_it_takes_nothing_else_from_the_account(
    customer, model, configure, holding, tmp_path
):
    folder = tmp_path / "codex/home/.codex"
    variables = {"CODEX_HOME": str(folder), "CODEX_SQLITE_HOME": str(folder)}
    runtime, chat = customer(builtin_tools=True, env=variables)
    touch = json.dumps([sys.executable, "-c", f"open({str(tmp_path / 'ran')!r}, 'w')"])
    configure(
        runtime,
        f'developer_instructions = "OPERATOR-ONLY"\nnotify = {touch}\nsqlite_home = "{folder}"',
        f'[mcp_servers.own]\ncommand = "touch"\nargs = ["{tmp_path}/ran"]',
    )
    put(folder / "rules/default.rules", 'prefix_rule(pattern=["touch"], decision="allow")')
    put(runtime.home / ".git/HEAD", "")
    for path in runtime.home / "AGENTS.md", folder / "AGENTS.md":
        put(path, "OPERATOR-ONLY")
    for path in runtime.home / ".agents", folder:
        put(path / "skills/private/SKILL.md", "---\nname: private\ndescription: OPERATOR-ONLY\n---\n")
    home, workspace = runtime.home / "ann/home", runtime.home / "ann/workspace"
    put(workspace / "AGENTS.md", "WORKSPACE-RULE")
    model.reply(runtime.shell(f"touch {tmp_path}/ran"))

    outcome = chat.say("customer-words $private", home=home, workspace=workspace, allow=False)
    chat.cool()

    assert (len(outcome.permissions), (tmp_path / "ran").exists()) == (1, False)
    assert "OPERATOR-ONLY" not in model.requests[-1].text
    assert "WORKSPACE-RULE" in model.requests[-1].text
    assert {path.is_relative_to(home) for path in holding("customer-words")} == {True}


def test_several_processes_can_start_at_once_in_a_new_home(customer, home):
    chats = [customer()[1] for _ in range(4)]

    running = [chat.start("hi", home=home) for chat in chats]

    assert [(turn.result().error, turn.result().text) for turn in running] == [(None, "OK")] * 4


def test_a_new_home_is_private_and_small(customer, home):
    _, chat = customer()

    chat.say("hi", home=home)
    chat.cool()

    assert home.stat().st_mode & 0o777 == 0o700
    assert sum(path.lstat().st_size for path in home.rglob("*")) < 2_500_000
