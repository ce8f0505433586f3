"""The methods of `Turnwire`, and the functions that it calls, inside this process."""

import json
import os
import uuid
from datetime import UTC, date, datetime, timedelta
from types import SimpleNamespace

import pytest
from flask import Flask, current_app, g, has_request_context
from werkzeug.local import LocalProxy

from tests.support.client import wait_for
from tests.support.mock_model import Call, MockModel, Tokens
from tests.support.scripted import Scripted, script
from turnwire import Refused, Turnwire, store
from turnwire.adapters import Turn, read_only
from turnwire.adapters.recovery import Refusal
from turnwire.settings import ConfigError


@pytest.fixture
def mount(tmp_path, monkeypatch):
    for name in set(os.environ) - {"CI", "PYTEST_CURRENT_TEST"}:
        monkeypatch.delenv(name)
    monkeypatch.setenv("HOME", str(tmp_path))
    apps = []

    def add(ai, **settings):
        apps.append(app := Flask(f"app{len(apps)}"))
        defaults = {"agents": {"scripted": Scripted()}, "agent_name": "scripted"}
        ai.init_app(app, home=tmp_path / app.name, **defaults | settings)
        return app

    yield add
    for app in apps:
        app.extensions["turnwire"].any_engine.drain(0)


@pytest.fixture
def ai():
    return Turnwire()


def test_ask_returns_the_answer_and_continues_its_session(ai, mount):
    mount(ai)

    first = ai.ask(script("hi", ["event", "Usage", 3, 4, 2, 10, 20]), user=7)
    second = ai.ask(script(["describe"]), user="7", session_id=first.session_id)

    assert (first.text, first.outcome, first.error, first.user) == ("hi", "completed", None, "7")
    assert first.usage.tokens == ai.usage(7).tokens == 37
    assert json.loads(second.text)["history"][1] == ["assistant", "hi"]
    assert first.stream_id != second.stream_id


def test_a_turn_that_fails_is_an_answer_and_a_prompt_that_is_not_accepted_raises(ai, mount):
    mount(ai, user_rpm=4)
    failed = ai.ask(script("part", ["fail", "no model"]), user="ann")
    assert (failed.text, failed.outcome, failed.error) == ("part", "failed", "no model")

    for reason, options in {
        "not empty": {"text": " "},
        "Unknown agent 'nobody'": {"agent": "nobody"},
        "Session not found": {"session_id": failed.session_id, "user": "bob"},
    }.items():
        with pytest.raises(Refused, match=reason):
            ai.submit(**{"text": "hi", "user": "ann"} | options)
    with pytest.raises(Refused, match="user_rpm") as limited:
        for _ in range(5):
            ai.ask("hi", user="ann")
    assert 0 < limited.value.retry_after <= 60


@pytest.mark.parametrize("event", ["LengthLimit", "Declined"])
def test_an_answer_that_was_cut_off_or_refused_is_incomplete(ai, mount, event):
    mount(ai)

    answer = ai.ask(script("Half", ["event", event]), user="ann")

    assert (answer.text, answer.outcome, answer.error) == ("Half", "incomplete", None)


def test_a_refusal_that_fails_the_turn_is_incomplete_and_keeps_its_reason(ai, mount):
    class Refusing(Scripted):
        def run(self, turn):
            raise Refusal("flagged")

    mount(ai, agents={"scripted": Refusing()})

    answer = ai.ask("hi", user="ann")

    assert (answer.outcome, answer.error) == ("incomplete", "flagged")


def test_a_prompt_whose_idempotency_key_expires_on_its_way_meets_the_hook(ai, mount, monkeypatch):
    client, seen = mount(ai).test_client(), []
    ai.before_turn(lambda user, agent, text: seen.append(text))
    look_up = store.receipts.get

    def send(text):
        return client.post("/api/chat/prompt", json={"text": text}, headers={"Idempotency-Key": "k"})

    def expire_after(*arguments):
        monkeypatch.setattr(store.receipts, "get", lambda *arguments: None)
        monkeypatch.setattr(store.receipts, "keep", lambda *arguments: None)
        return look_up(*arguments)

    send("first")
    monkeypatch.setattr(store.receipts, "get", expire_after)

    assert (send("unseen").status_code, seen) == (400, ["first"])
    assert (send("seen").status_code, seen) == (200, ["first", "seen"])


@pytest.mark.parametrize("has_hook", [False, True])
def test_prompts_that_max_turns_per_user_refuses_do_not_use_up_user_rpm(ai, mount, gate, has_hook):
    client, seen = mount(ai, user_rpm=3, max_turns_per_user=1).test_client(), []
    if has_hook:
        ai.before_turn(lambda user, agent, text: seen.append(text))
    client.post("/api/chat/prompt", json={"text": gate.between()})

    for _ in range(10):
        assert "(max_turns_per_user)" in client.post("/api/chat/prompt", json={"text": "Hi"}).text

    gate.open()
    wait_for(lambda: not client.get("/api/chat/active").json)
    assert (client.post("/api/chat/prompt", json={"text": "Hi"}).status_code, len(seen)) == (
        200,
        2 * has_hook,
    )


def test_a_user_is_named_as_authenticate_would_name_them(ai, mount):
    mount(ai)
    key = uuid.uuid4()

    assert ai.ask("hi", user=key).user == str(key)
    assert ai.ask("half a pair \ud83d", user=type("User", (), {"get_id": lambda self: 5})()).user == "5"
    for nobody in None, "", SimpleNamespace(is_authenticated=False):
        with pytest.raises(ValueError, match="signed in"):
            ai.erase(nobody)


def test_a_user_behind_a_proxy_is_named_by_their_id(ai, mount):
    mount(ai)
    member = type("Member", (), {"get_id": lambda self: 1, "__repr__": lambda self: "<Member 1>"})()

    assert ai.ask("hi", user=LocalProxy(lambda: member)).user == "1"


def test_a_before_turn_that_returns_false_refuses(ai, mount):
    mount(ai)
    ai.before_turn(lambda user, agent, text: text != "no")

    assert ai.ask("yes", user="ann").text == "yes"
    with pytest.raises(Refused):
        ai.ask("no", user="ann")


@pytest.mark.usefixtures("mount")
def test_a_second_app_cannot_put_its_customers_into_the_first_ones_default_home():
    def start(folder, secret_key, **settings):
        app = Flask("app", root_path=folder)
        app.secret_key = secret_key
        Turnwire(app, audience="customers", authenticate=str, agents={"demo": {}}, **settings)

    for moved_or_rekeyed in ("/gym", "one"), ("/gym-2", "one"), ("/gym-2", "two"):
        start(*moved_or_rekeyed)

    with pytest.raises(ConfigError, match="another app keeps its customers"):
        start("/clinic", "three")
    start("/clinic", "three", home="~/clinic")


@pytest.mark.parametrize(
    ("settings", "complaint"),
    [
        (
            {"mcp_servers": {"crm": {"command": "crm", "disabled": False}}},
            "mcp_servers.crm.disabled: unknown",
        ),
        ({"mcp_servers": {"crm": {"command": "crm", "env": {"PORT": 3}}}}, "mcp_servers.crm.env.PORT: Input"),
        (
            {"mcp_servers": {"crm": {"url": "https://crm", "command": "crm"}}},
            "mcp_servers.crm: expected either",
        ),
        (
            {"mcp_servers": {"turnwire": {"command": "crm"}}},
            "mcp_servers.turnwire: the name turnwire is taken",
        ),
        ({"system_prompt": lambda: "Be kind."}, r"system_prompt: its function must take \(turn\)"),
    ],
)
@pytest.mark.usefixtures("mount")
def test_a_mistake_in_an_agents_shape_stops_start_up_and_is_located(settings, complaint):
    with pytest.raises(ConfigError, match=f"^agents.codex.{complaint}"):
        Turnwire(Flask("app"), agents={"codex": settings})


def test_usage_counts_from_a_time_or_a_date(ai, mount):
    mount(ai)
    before = datetime.now(UTC)
    ai.ask(script(["event", "Usage", 1, 2]), user="ann")

    moments = [before, before.astimezone().replace(tzinfo=None), before.date(), date.min]
    assert [ai.usage("ann", since).tokens for since in moments] == [3] * 4
    assert ai.usage("ann", since=before + timedelta(hours=1)).tokens == ai.usage("bob").tokens == 0


def test_with_several_apps_the_current_one_is_used_and_none_is_guessed(ai, mount):
    with pytest.raises(RuntimeError, match="init_app"):
        ai.usage("ann")
    first, second = mount(ai), mount(ai)
    screened = []
    ai.before_turn(lambda user, agent, text: screened.append(current_app.name))

    with second.app_context():
        ai.ask(script(["event", "Usage", 1, 2]), user="ann")

    with first.app_context():
        assert (ai.usage("ann").tokens, screened) == (0, [second.name])
    with mount(Turnwire()).app_context(), pytest.raises(RuntimeError, match="app_context"):
        ai.usage("ann")


def test_a_subclass_may_use_any_private_name(mount):
    class Ours(Turnwire):
        def __init__(self):
            super().__init__()
            self._hooks = self._apps = self._service = self._as = "the host's"

    mount(ai := Ours())

    assert ai.ask("hi", user="ann").text == "hi"


def test_a_hook_that_could_never_work_is_refused_when_it_is_added(ai):
    async def later(answer): ...

    with pytest.raises(ValueError, match=r"must take \(user, agent, text\)"):
        ai.before_turn(lambda prompt: None)
    with pytest.raises(ValueError, match="plain function"):
        ai.after_turn(later)


def test_each_function_runs_in_an_application_context_of_its_own_that_ends_with_it(ai, mount):
    seen, ended = [], []

    def look(turn):
        seen.append((turn.user, current_app.name, "used" in g, has_request_context(), len(ended)))
        g.used = True
        return "the-rule"

    @read_only
    def tool(turn: Turn) -> str:
        return look(turn)

    with MockModel() as model:
        agent = {"runtime": "openai", "base_url": f"{model.url}/v1", "model": "m"}
        app = mount(ai, agents={"scripted": agent | {"system_prompt": look, "tools": [tool]}})
        app.teardown_appcontext(ended.append)
        model.reply(Call("tool", {}), Call("tool", {}), Tokens(5, 1))

        with app.test_request_context():
            g.used = True
            answer = ai.ask("go", user="ann")

        assert [request.said("system") for request in model.requests] == [["the-rule"]] * 2
    # A call's arguments are validated in one more context.
    assert seen == [("ann", app.name, False, False, count) for count in (0, 2, 4)]
    assert answer.usage.tokens == 5 + 1 + 11 + 7


@pytest.mark.parametrize(
    ("system_prompt", "error"),
    [
        (lambda turn: 1 / 0, "The function for system_prompt raised ZeroDivisionError: division by zero"),
        (
            lambda turn: None,
            "The function for system_prompt returned a wrong value: Input should be a valid string",
        ),
    ],
)
def test_a_system_prompt_that_cannot_be_made_fails_the_turn_before_the_model_is_asked(
    ai, mount, system_prompt, error
):
    with MockModel() as model:
        agent = {"runtime": "openai", "base_url": f"{model.url}/v1", "model": "m"}
        mount(ai, agents={"scripted": agent | {"system_prompt": system_prompt}})

        assert (ai.ask("go", user="ann").error, model.requests) == (error, [])
