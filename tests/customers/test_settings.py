"""The defaults that differ for customers, `/metrics`, and which environment variables count."""

import pytest

from tests.customers.rig import Storefront, hosted, scripted
from tests.support.client import Client
from tests.support.ports import free_port
from tests.support.scripted import script
from tests.support.server import GUNICORN, SERVE

TOKEN = "a-token-for-prometheus"
ORIGIN = {"Origin": "https://shop.example"}
AGENTS = {"help": scripted(), "sales": scripted()}
OTHER_PROTOCOLS = [
    ("POST", "/ask_question"),
    ("POST", "/api/v1/chat"),
    ("GET", "/api/chat/conversations"),
    ("GET", "/api/v1/chat/help/history"),
    ("POST", "/v1/chat/sessions"),
    ("GET", "/v1/models"),
]


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    """With every default, beside a host's own variables."""
    env = {"ALLOWED_ORIGINS": ORIGIN["Origin"], "AGENT_NAME": "sales", "AI_PROVIDER": "ours", "PORT": "ours"}
    with Storefront(tmp_path_factory.mktemp("plain"), AGENTS, env=env) as server:
        yield server


def default_agent(client):
    return next(agent["name"] for agent in client.get("/api/chat/agents").json() if agent["is_default"])


def test_only_the_chat_protocol_is_served_unless_more_are_listed(plain, ada):
    def found(client):
        return {client.request(*route).status_code != 404 for route in OTHER_PROTOCOLS}

    assert (found(plain.customer("ada")), found(ada)) == ({False}, {True})
    paths = plain.customer("ada").get("/openapi.json").json()["paths"].values()
    served = {route["tags"][0] for path in paths for route in path.values()}
    assert served == {"chat", "element", "health", "openapi"}


def test_a_user_may_send_twenty_prompts_a_minute(plain):
    ada = plain.customer("talkative")
    for _ in range(20):
        ada.turn("hi")

    refused = ada.post("/api/chat/prompt", {"text": "hi"})

    assert refused.status_code == 429 and "user_rpm" in refused.text
    assert plain.customer("quiet").turn("hi").text == "hi"


def test_a_user_may_have_three_turns_running_or_waiting(plain):
    ada, slow = plain.customer("impatient"), script(["sleep", 600])
    session_id = ada.prompt(slow)["session_id"]
    ada.prompt(slow, session_id=session_id)
    ada.prompt(slow)

    refused = ada.post("/api/chat/prompt", {"text": "hi"})

    assert refused.status_code == 429 and "max_turns_per_user" in refused.text


def test_a_team_has_local_mode_and_no_such_limits(build):
    server = build(audience="team", command=GUNICORN, agent_name="help").launch()

    assert len({server.prompt(script(["sleep", 600]))["stream_id"] for _ in range(21)}) == 21


def test_there_is_no_local_mode(build):
    server = build(command=GUNICORN).launch()

    assert server.post("/api/chat/prompt", {"text": "hi"}).status_code == 401
    assert server.user("ada").turn("hi").text == "hi"


def test_serve_asks_for_a_key_before_it_starts(build):
    done = build().cli("serve")

    assert done.returncode == 1 and "turnwire keys create" in done.stderr


def test_there_are_no_metrics(ada, colleague):
    assert [client.get("/metrics").status_code for client in (ada, colleague)] == [404, 200]


@pytest.mark.parametrize("audience", ["customers", "team"])
def test_a_metrics_token_is_the_only_credential_for_metrics_and_opens_nothing_else(build, audience):
    server = build(audience=audience, command=GUNICORN, metrics_token=TOKEN).launch()
    prometheus = Client(server.url, TOKEN)

    assert server.get("/metrics").status_code == 401
    for client in (server.user("ada"), Client(server.url, TOKEN[:-1])):
        assert client.get("/metrics").status_code == 401
    assert "turnwire_turns_total" in prometheus.get("/metrics").text
    assert prometheus.get("/api/sessions").status_code == 401


def test_unprefixed_variables_mean_nothing(plain):
    ada = plain.customer("ada")

    assert default_agent(ada) == "help"
    assert ada.get("/api/sessions", headers=ORIGIN).status_code == 403


@pytest.mark.parametrize(
    "options",
    [
        {"audience": "team"},
        {},
        {"audience": None, "env": {"TURNWIRE_AUDIENCE": "customers"}},
        {"audience": None, "command": hosted("audience='customers'")},
    ],
    ids=["team", "customers in the file", "customers in the environment", "customers in Python"],
)
def test_a_host_reads_variables_with_the_prefix(build, options):
    server = build(AGENTS, **options)
    server.env |= {"TURNWIRE_ALLOWED_ORIGINS": ORIGIN["Origin"], "TURNWIRE_AGENT_NAME": "sales"}
    ada = server.launch().customer("ada")

    assert ada.get("/api/sessions", headers=ORIGIN).status_code == 200
    assert ada.get(f"/api/sessions/{ada.turn('hi').session_id}").json()["agent"] == "sales"


def test_the_port_flag_of_serve_wins_over_both_variables(build):
    server = build(command=[*SERVE, "--port", "{port}"])
    server.env |= {"PORT": "ours", "TURNWIRE_PORT": str(free_port())}
    ada = server.user("ada")

    assert f"Turnwire is at {server.url}" in server.launch().log
    assert ada.turn("hi").text == "hi"
