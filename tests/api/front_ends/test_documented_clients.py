"""The client on each protocol's page of the docs works as it is written."""

import subprocess

import pytest
from playwright.sync_api import expect

from tests.support.client import wait_for
from tests.support.install import require
from tests.test_docs import aimed_at, fenced

PAGE = '<div id="root"></div><script type="module" src="/client.js"></script>'


def save(path, page, server, package):
    """Put the page's example beside the folder of packages that has `package`."""
    [code] = fenced(f"docs/protocols/{page}.md", "jsx?")
    path.write_text(aimed_at(server, code))
    (path.parent / "node_modules").symlink_to(require(package).parents[1])
    return path


@pytest.mark.clients
def test_the_ag_ui_client_decides_an_approval_after_a_restart_and_answers_a_question(server, tmp_path):
    command = [require("node"), save(tmp_path / "chat.mjs", "ag-ui", server, "ag-ui")]

    first, second = (
        subprocess.check_output(command, env={}, input=typed, text=True)
        for typed in ("approval\n", "y\nquestion\nSQLite\n")
    )

    assert "Allow Bash: rm -r build/ && make test?" in first
    assert all(said in second for said in ("user: approval", "You allowed it", "You chose: SQLite"))


def test_the_use_chat_page_keeps_an_approval_and_an_answer_through_reloads(serve, profile, tmp_path):
    server = serve()
    source = save(tmp_path / "client.jsx", "ai-sdk", server, "use-chat")
    [esbuild] = tmp_path.glob("node_modules/@esbuild/*/bin/esbuild")
    bundle = subprocess.check_output([esbuild, source, "--bundle", "--format=esm", "--jsx=automatic"], env={})
    page = profile().new_page()
    page.route("**/page", lambda route: route.fulfill(body=PAGE, content_type="text/html"))
    page.route("**/client.js", lambda route: route.fulfill(body=bundle, content_type="text/javascript"))
    page.goto(f"{server.url}/page")

    def say_and_reload(text, awaited):
        page.get_by_role("textbox").fill(text)
        page.keyboard.press("Enter")
        expect(page.get_by_text(awaited)).to_be_visible()
        page.reload()
        expect(page.get_by_text(awaited)).to_have_count(1)

    say_and_reload("approval", "Allow")
    page.get_by_role("button", name="Allow").click()
    expect(page.get_by_text("You allowed it, and all 12 tests pass.")).to_be_visible()
    say_and_reload("slow", "I count to 60")
    page.get_by_role("button", name="Stop").click()

    assert wait_for(lambda: not server.get("/api/chat/active").json(), seconds=10)
    expect(page.get_by_role("alert")).to_be_empty()
