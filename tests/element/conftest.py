from pathlib import Path
from urllib.parse import urlencode

import pytest
from playwright.sync_api import expect

from tests.support import runtimes
from tests.support.client import Client
from tests.support.mock_model import MockModel
from tests.support.server import BIN, Server
from tests.support.tab import Tab, sign_in

COMMAND = [BIN / "flask", "--app", Path(__file__).with_name("host.py"), "run", "--port", "{port}"]


@pytest.fixture(scope="module")
def model():
    with MockModel() as model:
        yield model


@pytest.fixture(scope="module")
def host_settings():
    return {"console": True}


@pytest.fixture(scope="module")
def host(tmp_path_factory, model, host_settings):
    folder = tmp_path_factory.mktemp("host")
    runtime = runtimes.openai(model, folder)
    agents = {
        "scripted": {"runtime": "scripted", "trusted": True},
        "demo": {"runtime": "demo", "delay_seconds": 0, "greeting": "**Welcome**"},
        "clerk": runtime.table | {"tools": ["tests.element.tools:refund"]},
    }
    settings = {"audience": "customers", "agents": agents, "env": runtime.server_env}
    settings |= {"max_attachment_bytes": 2048, "max_attachments": 2, "max_prompt_characters": 5000}
    server = Server(folder, command=COMMAND, prefix="/ai", **settings | host_settings)
    server.site = server.url.removesuffix("/ai")
    server.other_site = f"http://shop.localhost:{server.port}"
    server.configure(allowed_origins=[server.other_site])
    with server:
        yield server


@pytest.fixture
def show(profile, host):
    """Opens a page as a new user. Nothing on it may break its security policy."""
    violations = []

    def show(html="<turnwire-chat></turnwire-chat>", *, site=host.site, server="", **options):
        context = profile(**options)
        context.on("console", lambda line: "Security Policy" in line.text and violations.append(line.text))
        user = sign_in(context, server or site)
        tab = Tab(context, f"{site}/?{urlencode({'html': html, 'server': server})}")
        tab.user, tab.client = user, Client(host.url, headers={"Cookie": f"user={user}"})
        expect(tab.page.locator("turnwire-chat").last).to_have_attribute("state", "ready")
        return tab

    yield show
    assert violations == []


@pytest.fixture(params=["element", "console"])
def either(request, show, profile, host, model):
    """Opens a chat with an agent, in the element and then in the console."""
    model.reset()

    def in_element(agent, **options):
        labels = 'label-allow="Allow" label-deny="Deny" label-tool-refund="Refunding {order}"'
        return show(f'<turnwire-chat agent="{agent}" {labels}></turnwire-chat>', **options)

    def in_console(agent, **options):
        context = profile(**options)
        user = sign_in(context, host.site)
        tab = Tab(context, f"{host.url}/")
        tab.user, tab.client = user, Client(host.url, headers={"Cookie": f"user={user}"})
        tab.picker("Agent").select_option(agent)
        return tab

    return in_element if request.param == "element" else in_console
