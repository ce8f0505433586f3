"""Each way of giving a runtime its key works through the relay, or is refused with the reason and the fix."""

import json
import os
import sys
from contextlib import ExitStack

import pytest

from tests.support import mock_model, runtimes
from tests.support.chat_driver import FAKE_AGENT, Chat, put
from tests.support.mock_model import Raw, Tokens
from tests.support.server import IS_ROOT, SPARE_ACCOUNT, toml
from turnwire.adapters import ToolResult
from turnwire.adapters.registry import adapter_class

KEY, OTHER, EXTRA = "hush-the-key", "hush-another-key", "hush-a-header"
BEARER, X_API_KEY = {"authorization": f"Bearer {KEY}"}, {"x-api-key": KEY}
#: Only ever parsed. The tests that call a provider put the mock's address in its place.
URL = "http://gateway.invalid"
ANTHROPIC, OPENAI = "https://api.anthropic.com", "https://api.openai.com/v1"
#: The brackets keep the search from finding its own command.
SEARCH = "grep -rlas '{}[-]' /proc/[0-9]*/environ /proc/[0-9]*/cmdline ~ . /tmp /etc /run /dev/shm"


def claude(settings=None, stored=None, **env):
    return "claude_code", env, {".claude/settings.json": settings or {}, ".claude.json": stored or {}}


def codex(provider=None, config=None, auth=None, **env):
    table = {"name": "Gate", "base_url": f"{URL}/gate/v1", **(provider or {})}
    chosen = {} if provider is None else {"model_provider": "gate", "model_providers": {"gate": table}}
    config = {"model": "gpt-5.5", "analytics": {"enabled": False}, **chosen, **(config or {})}
    return "codex", env, {".codex/config.toml": config, ".codex/auth.json": auth or {}}


def opencode(name, entry=None, config=None, auth=None, catalogue=None, **env):
    config = {"model": f"{name}/m1", "provider": {name: {"models": {"m1": {}}, **(entry or {})}}} | (
        config or {}
    )
    files = {".config/opencode/opencode.json": config, "no-models.json": catalogue or {}}
    return "opencode", env, files | {".local/share/opencode/auth.json": {name: auth} if auth else {}}


def other_agent(**env):
    return "other", env, {}


def options(npm=None, **more):
    return {"options": {"baseURL": f"{URL}/gate/v1", **more}} | ({"npm": npm} if npm else {})


SAVED, OAUTH = {"type": "api", "key": KEY}, {"type": "oauth", "access": KEY, "refresh": OTHER}
CHATGPT = {"OPENAI_API_KEY": OTHER, "tokens": {"access_token": KEY}}
HELPER = {"apiKeyHelper": f"echo {OTHER}"}
GATE = f"{URL}/gate/v1"
ZEN = {"api": GATE, "env": ["ZEN_TOKEN"], "models": {"m1": {"provider": {"npm": "@ai-sdk/anthropic"}}}}


@pytest.fixture
def log_in(model, tmp_path, monkeypatch):
    """Gives `(runtime, say, adapter)` for a sandboxed agent whose account has this login and no other."""
    for name in set(os.environ) - {"CI", "PYTEST_CURRENT_TEST"}:
        monkeypatch.delenv(name)
    monkeypatch.setenv("PATH", runtimes.SYSTEM_PATH)

    def start(login, url=URL):
        name, env, files = json.loads(json.dumps(login).replace(URL, url))
        if name == "other":
            settings = {"command": [sys.executable, FAKE_AGENT], "env": {}}
            runtime = runtimes.Runtime("acp", settings, tmp_path, shell=None)
        else:
            runtime = getattr(runtimes, name)(model, tmp_path / name)
        for path, value in files.items():
            lines = (f"{key} = {toml(each)}\n" for key, each in value.items())
            put(runtime.home / path, "".join(lines) if path.endswith(".toml") else json.dumps(value))
        own = runtime.settings["env"].items()
        env = {key: value for key, value in own if not key.startswith(("ANTHROPIC", "MOCK"))} | env
        settings = {"sandbox": True, "env": env | {"PLAIN": "visible-value"}}
        settings |= {"sandbox_user": SPARE_ACCOUNT} if IS_ROOT else {}
        kind = adapter_class(runtime.name)
        chat = stack.enter_context(
            Chat(kind(kind.Settings(**runtime.settings | settings)), tmp_path / "work")
        )
        return runtime, lambda text: chat.say(text, home=tmp_path / "homes/own"), chat.adapter

    with ExitStack() as stack:
        yield start


@pytest.fixture
def targets(monkeypatch):
    """What the mock is asked for. It now also answers below /gate."""
    asked, answer = [], mock_model._Handler.do_POST

    def record(handler):
        asked.append(handler.path)
        handler.path = handler.path.removeprefix("/gate")
        answer(handler)

    monkeypatch.setattr(mock_model._Handler, "do_POST", record)
    return asked


@pytest.mark.parametrize(
    ("login", "url", "headers"),
    [
        (claude(ANTHROPIC_API_KEY=f"{KEY}\n", ANTHROPIC_AUTH_TOKEN=" "), ANTHROPIC, X_API_KEY),
        (claude(ANTHROPIC_AUTH_TOKEN=KEY, ANTHROPIC_API_KEY="", ANTHROPIC_BASE_URL=""), ANTHROPIC, BEARER),
        (claude({"env": {"ANTHROPIC_API_KEY": KEY}}, ANTHROPIC_API_KEY=OTHER), ANTHROPIC, X_API_KEY),
        (claude(stored={"primaryApiKey": KEY}, ANTHROPIC_API_KEY=""), ANTHROPIC, X_API_KEY),
        (claude(HELPER, ANTHROPIC_API_KEY=KEY, CLAUDE_CODE_OAUTH_TOKEN=OTHER), ANTHROPIC, X_API_KEY),
        (codex(auth={"OPENAI_API_KEY": OTHER}, CODEX_API_KEY=f"{KEY}\n"), OPENAI, BEARER),
        (codex(auth={"OPENAI_API_KEY": KEY}, CODEX_API_KEY="\n"), OPENAI, BEARER),
        (codex(auth=CHATGPT, CODEX_API_KEY="", OPENAI_API_KEY=KEY), OPENAI, BEARER),
        (codex(CODEX_API_KEY=KEY, OPENAI_PROJECT="one"), OPENAI, BEARER | {"openai-project": "one"}),
        (codex({"env_key": "GATE"}, GATE=f"{KEY}\n", CODEX_API_KEY=OTHER), GATE, BEARER),
        (codex({"requires_openai_auth": True}, CODEX_API_KEY=KEY), GATE, BEARER),
        (codex({"env_http_headers": {"x-api-key": "A", "x-b": "B"}}, A=f"{KEY}\n", B=""), GATE, X_API_KEY),
        (codex({}, CODEX_API_KEY=OTHER), GATE, {}),
        (opencode("anthropic", ANTHROPIC_API_KEY=f"{KEY}\n"), f"{ANTHROPIC}/v1", X_API_KEY),
        (opencode("anthropic", options(authToken=KEY)), GATE, BEARER),
        (opencode("openai", auth=SAVED, OPENAI_API_KEY=OTHER), OPENAI, BEARER),
        (opencode("openai", auth=OAUTH, OPENAI_API_KEY=KEY, OPENAI_BASE_URL=GATE), GATE, BEARER),
        (opencode("openrouter", OPENROUTER_API_KEY=KEY), "https://openrouter.ai/api/v1", BEARER),
        (opencode("own", options(apiKey="{env:GATE}"), auth=SAVED | {"key": OTHER}, GATE=KEY), GATE, BEARER),
        (opencode("own", {"api": "${WHERE}/v1"}, auth=SAVED, WHERE=f"{URL}/gate"), GATE, BEARER),
        (opencode("own", options()), GATE, {}),
        (opencode("zen", catalogue={"zen": ZEN}, ZEN_TOKEN=KEY), GATE, X_API_KEY),
        (other_agent(ANTHROPIC_API_KEY=KEY, OPENAI_API_KEY=" "), ANTHROPIC, X_API_KEY),
        (other_agent(OPENAI_API_KEY=f"{KEY}\n", OPENAI_BASE_URL=GATE), GATE, BEARER),
    ],
)
def test_the_relay_gets_the_url_and_the_key_that_the_runtime_would_use(log_in, login, url, headers):
    access = log_in(login)[2].model_access()

    [provider] = access.providers
    assert provider.url == url
    assert {name.lower(): value for name, value in provider.headers.items()} == headers
    assert "hush" not in str(access)


def real(login, *expected):
    marks = [] if login[0] == "claude_code" else [pytest.mark.agents]
    return pytest.param(login, *expected, marks=marks, id=f"{login[0]}{expected[0]}")


SECRET_HEADER = {"x-gate": EXTRA}
GATEWAY = {"ANTHROPIC_BASE_URL": f"{URL}/gate/", "ANTHROPIC_CUSTOM_HEADERS": f"X-Gate: {EXTRA}\nX-Team: a"}
CUSTOM = {"experimental_bearer_token": KEY, "http_headers": SECRET_HEADER, "query_params": {"code": OTHER}}
SECOND = {"small_model": "second/m2", "enabled_providers": ["own", "second"]}
SECOND["provider"] = {
    "own": options("@ai-sdk/openai-compatible", apiKey=KEY, queryParams={"v": "1"})
    | {"models": {"m1": {"headers": SECRET_HEADER}}},
    "second": options("@ai-sdk/anthropic", apiKey=OTHER) | {"models": {"m2": {}}},
}


@pytest.mark.parametrize(
    ("login", "target", "headers"),
    [
        real(
            claude(HELPER, ANTHROPIC_API_KEY=f"{KEY}\n", ANTHROPIC_BASE_URL=URL, COPY=KEY),
            "/v1/messages?beta=true",
            X_API_KEY,
        ),
        real(
            claude({"env": GATEWAY | {"ANTHROPIC_AUTH_TOKEN": KEY}}, {"primaryApiKey": OTHER}),
            "/gate/v1/messages?beta=true",
            BEARER | SECRET_HEADER,
        ),
        real(
            codex(config={"openai_base_url": f"{URL}/v1"}, auth={"OPENAI_API_KEY": OTHER}, CODEX_API_KEY=KEY),
            "/v1/responses",
            BEARER,
        ),
        real(
            codex(CUSTOM | {"env_http_headers": {"x-api-key": "GATE"}}, GATE=KEY, COPY=OTHER),
            f"/gate/v1/responses?code={OTHER}",
            BEARER | SECRET_HEADER | X_API_KEY,
        ),
        real(codex({}, CODEX_API_KEY=KEY), "/gate/v1/responses", {}),
        real(
            opencode("anthropic", options("@ai-sdk/anthropic", headers=SECRET_HEADER), auth=SAVED),
            "/gate/v1/messages",
            X_API_KEY | SECRET_HEADER,
        ),
        real(
            opencode("openrouter", options("@openrouter/ai-sdk-provider"), OPENROUTER_API_KEY=KEY),
            "/gate/v1/chat/completions",
            BEARER,
        ),
        real(opencode("own", config=SECOND), "/gate/v1/chat/completions?v=1", BEARER | SECRET_HEADER),
    ],
)
def test_the_provider_gets_the_key_and_the_agents_shell_finds_it_nowhere(
    log_in, model, targets, login, target, headers
):
    runtime, say, adapter = log_in(login, model.url)
    model.reply(runtime.shell(f"{SEARCH.format('visible')}; echo ===; {SEARCH.format('hush')}; echo ==="))

    outcome = say("go")

    assert (outcome.error, set(targets)) == (None, {target})
    sent = model.requests[-1].headers
    assert {name: sent[name] for name in ("authorization", "x-api-key", "x-gate") if name in sent} == headers
    control, leaks, _ = outcome.of(ToolResult)[0].output.split("===")
    assert ("/environ" in control, leaks.strip()) == (True, "")
    assert adapter.check().ready


@pytest.mark.agents
def test_opencode_calls_openais_responses_through_the_relay(log_in, model, targets):
    login = opencode("openai", {"npm": "@ai-sdk/openai"}, OPENAI_API_KEY=KEY, OPENAI_BASE_URL=GATE)

    assert (log_in(login, model.url)[1]("go").text, targets) == ("OK", ["/gate/v1/responses"])
    assert BEARER.items() <= model.requests[-1].headers.items()


@pytest.mark.agents
def test_codex_has_openai_compact_a_thread_through_the_relay(log_in, model):
    config = {"openai_base_url": f"{URL}/v1", "model_auto_compact_token_limit": 5000}
    _, say, _ = log_in(codex(config=config, CODEX_API_KEY=KEY), model.url)
    item = {"type": "response.output_item.done", "item": {"type": "compaction", "encrypted_content": "GIST"}}
    model.reply("Long.", Tokens(50_000))
    model.reply(Raw(f"data: {json.dumps(item)}\n\n".encode()))

    assert (say("one").error, say("two").error) == (None, None)
    assert "GIST" in json.dumps(model.requests[-1].body)


@pytest.mark.parametrize(
    ("login", "reason", "fix"),
    [
        (claude(ANTHROPIC_API_KEY="\n"), "subscription", "Set ANTHROPIC_API_KEY"),
        (claude(CLAUDE_CODE_OAUTH_TOKEN=KEY), "subscription", "Set ANTHROPIC_API_KEY"),
        (claude(HELPER), "apiKeyHelper", "Set ANTHROPIC_API_KEY"),
        (
            claude(CLAUDE_CODE_USE_BEDROCK="1", ANTHROPIC_API_KEY=KEY),
            "cloud",
            "Remove CLAUDE_CODE_USE_BEDROCK",
        ),
        (claude({"env": {"CLAUDE_CODE_USE_VERTEX": "1"}}), "cloud", "Remove CLAUDE_CODE_USE_VERTEX"),
        (claude(ANTHROPIC_API_KEY=KEY, ANTHROPIC_BASE_URL=f"http://a:{OTHER}@b.invalid"), "URL", "password"),
        (codex(auth=CHATGPT, CODEX_API_KEY=""), "ChatGPT", "Set CODEX_API_KEY"),
        (codex({"env_key": "GATE"}, GATE=" "), "config.toml", "Set GATE"),
        (codex({"auth": {"command": "true"}}), "provider gate", "`env_key`"),
        (codex(config={"model_provider": "amazon-bedrock"}), "amazon-bedrock", "`base_url`"),
        (codex(config={"profile": "work"}, CODEX_API_KEY=KEY), "`profile`", "Move its settings"),
        (opencode("anthropic", auth=OAUTH), "no API key for anthropic", "ANTHROPIC_API_KEY"),
        (opencode("google", options("@ai-sdk/google", apiKey=KEY)), "provider google", "an `npm` of"),
        (opencode("openai", config={"model": ""}, auth=SAVED), "hosted service", "Set `model`"),
        (other_agent(GEMINI_API_KEY=KEY), "own login", "`pass_env`"),
    ],
)
def test_a_login_that_cannot_stay_outside_is_refused_with_the_fix(log_in, monkeypatch, login, reason, fix):
    monkeypatch.setenv("AWS_PROFILE", "not-passed-on")
    _, say, adapter = log_in(login)

    readiness, error = adapter.check(), say("go").error

    assert (readiness.ready, readiness.detail) == (False, error)
    assert (reason in error, fix in error, "hush" in error) == (True, True, False), error
