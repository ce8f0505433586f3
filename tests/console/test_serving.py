"""The console on a new server, on one with keys, and within another application."""

import pytest
from playwright.sync_api import expect

from tests.support.client import Client
from tests.support.server import BIN

HOST = """
import mimetypes

from flask import Flask
from turnwire import Turnwire

mimetypes.add_type("text/plain", ".js")  # as some machines have it
app = Flask(__name__)
app.get("/")(lambda: "The host's own page")
Turnwire(app, url_prefix="/ai", audience="team", authenticate=lambda request: request.cookies.get("user"))
"""


@pytest.fixture
def embed(serve, tmp_path):
    (tmp_path / "host.py").write_text(HOST)
    command = [BIN / "flask", "--app", "host", "run", "--port", "{port}"]
    return lambda **settings: serve(command=command, prefix="/ai", **settings)


def test_with_no_agent_ready_the_first_visit_talks_to_the_demo_and_says_so(serve, visit):
    server = serve(agent_name="openclaw", agents={"scripted": {"runtime": "scripted", "enabled": False}})
    tab = visit(server.url)
    expect(tab.picker("Agent")).to_have_value("demo")
    tab.page.get_by_text("No other agent is ready, so you are talking to demo").click()
    for setting in ("OPENCLAW_API_URL", "CLAUDE_CLI_PATH", "CODEX_CLI_PATH"):
        expect(tab.page.get_by_text(setting)).to_be_visible()
    tab.button("Show me around").click()
    expect(tab.text).to_contain_text("I am the demo agent")


def test_a_server_with_keys_asks_for_one_until_it_is_right_and_forgets_it_with_the_drafts(serve, visit):
    server = serve()
    alice = server.user("alice")
    tab = visit(server.url)
    for heading, key in [("needs a key", "wrong"), ("not accepted", f" {alice.key} ")]:
        expect(tab.dialog).to_contain_text(heading)
        tab.dialog.get_by_label("API key").fill(key)
        tab.button("Connect").click()
    expect(tab.dialog).to_have_count(0)
    tab.ask("**Mine**")
    assert alice.history(tab.session_id)[-1] == ("assistant", "**Mine**")
    tab.button("Wire").click()
    expect(tab.page.get_by_text("Bearer $TURNWIRE_KEY")).to_be_visible()
    assert alice.key not in tab.page.content()

    tab.page.reload()
    expect(tab.text.locator("strong")).to_have_text("Mine")
    other = visit(tab.page.url)
    for each in (tab, other):
        expect(each.prompts).to_have_count(1)
        each.box.fill("My draft")
    tab.button("Forget key").click()
    for each in (tab, other):
        expect(each.dialog).to_contain_text("needs a key")
        expect(each.page.locator("article")).to_have_count(0)
        expect(each.page.locator("textarea")).to_have_value("")
        assert each.page.evaluate("sessionStorage.length") == 0
    assert server.post("/console/render", {"texts": ["x"]}).status_code == 401


def test_it_works_without_what_browsers_withhold_from_plain_http(tab):
    tab.page.add_init_script("delete Navigator.prototype.locks; delete Navigator.prototype.clipboard")
    tab.page.reload()
    tab.ask("**Plain**")
    tab.button("Copy the answer").click()
    tab.box.press("ControlOrMeta+v")
    expect(tab.box).to_have_value("**Plain**")


def test_embedded_it_is_off_by_default(embed):
    server = embed()
    assert [server.get(path).status_code for path in ("/", "/console/static/main.js")] == [404, 404]


def test_scripts_are_served_as_javascript_whatever_the_machine_calls_them(embed):
    server = embed(console=True)
    for path in ("/console/static/main.js", "/element/static/dom.js"):
        assert server.get(path).headers["Content-Type"].startswith("text/javascript")


def test_embedded_it_works_under_the_prefix_with_the_hosts_sign_in(embed, visit):
    server = embed(console=True)
    tab = visit(server.url)
    expect(tab.page.get_by_role("alert")).to_contain_text("Not signed in")
    expect(tab.dialog).to_have_count(0)

    tab.page.evaluate("document.cookie = 'user=ada'")
    requested = []
    tab.page.on("request", lambda request: requested.append(request.url))
    tab.page.reload()
    tab.ask("**Prefixed**")
    expect(tab.text.locator("strong")).to_have_text("Prefixed")
    assert len(Client(server.url, headers={"Cookie": "user=ada"}).history(tab.session_id)) == 2
    assert all(url.startswith(f"{server.url}/") for url in requested)


@pytest.mark.parametrize(
    ("texts", "limit"), [(["x" * 12_001] * 2, "24000"), (["x"] * 17, "16")], ids=["characters", "texts"]
)
def test_the_render_route_names_its_limits(server, texts, limit):
    response = server.post("/console/render", {"texts": texts})
    assert response.status_code == 400
    assert f"at most {limit}" in response.json()["detail"]
