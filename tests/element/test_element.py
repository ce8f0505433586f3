"""`<turnwire-chat>` on a host's page, in Chromium. The shop's tests have the usual course of a chat."""

import json
import re
from pathlib import Path

import pytest
from playwright.sync_api import expect

from tests.support.client import Client
from tests.support.files import png
from tests.support.scripted import script
from tests.support.server import ROOT
from tests.support.tab import PHONE, sign_in

CHAT = "<turnwire-chat></turnwire-chat>"


@pytest.fixture(scope="module")
def host_settings():
    return {}


def test_anybody_gets_the_files_but_only_a_user_gets_markdown_rendered(host):
    assert host.get("/chat.js").headers["Content-Type"].startswith("text/javascript")
    assert host.get("/element/static/styles/base.css").ok
    assert host.get("/").status_code == 404
    assert host.post("/element/render", {"texts": ["x"]}).status_code == 401


def test_the_docs_list_every_label_and_custom_property():
    static, page = ROOT / "app/element/static", (ROOT / "docs/chat-element.md").read_text()
    labels = re.findall(r'^  "?([\w-]+)"?: "(.*)",$', (static / "labels.js").read_text(), re.MULTILINE)
    properties = re.findall(r"--turnwire-[\w-]+", "".join(map(Path.read_text, static.glob("styles/*"))))

    assert len(labels) > 50
    assert [name for name, words in labels if f"| `{name}` | {words} |" not in page] == []
    assert [name for name in properties if f"`{name}`" not in page] == []


def test_nothing_that_is_meant_for_developers_is_shown(show):
    tab = show()
    arguments = {"deliveryAddress": {"post_code": "N1"}, "gift": True, "items": ["Tea\u202e", "Cup"]}
    tab.send(
        script(
            ["event", "Reasoning", "private thoughts"],
            ["event", "ToolCall", "call-1", "mcp__shop__find_order", {"order_id": 7}],
            ["event", "ToolResult", "call-1", "mcp__shop__find_order", '{"row": 7}'],
            ["event", "Usage", 1200, 34],
            "Found it.",
            ["fail", "Set OPENAI_API_KEY"],
        )
    )
    shown = "Found it. The answer could not be finished Please try again in a moment. Retry"
    expect(tab.answer).to_have_text(shown, use_inner_text=True)

    request = {"call_id": "c", "tool": "mcp__shop__place_order", "patterns": [], "arguments": arguments}
    frame = f"id: 1\nevent: permission-request\ndata: {json.dumps(request)}\n\n"
    tab.page.route("**/api/chat/stream/*", lambda route: route.fulfill(body=frame), times=1)
    tab.send(script(["sleep", 600]))
    card = tab.page.get_by_role("form", name="May I go ahead with this?")
    words = "Place order Delivery address Post code N1 Gift Yes Items Tea\ufffd Cup Yes, go ahead No"
    expect(card.get_by_role("group")).to_have_text(words, use_inner_text=True)
    tab.page.keyboard.press("Escape")
    expect(tab.answer).to_have_text("Stopped")


def test_a_label_that_changes_during_an_upload_loses_neither_the_message_nor_the_focus(show):
    tab, held = show('<turnwire-chat agent="demo"></turnwire-chat>'), []
    tab.page.route("**/upload", lambda route: held.append(route))
    with tab.page.expect_request("**/upload"):
        tab.attach("a.txt", b"Text")
    tab.box.press("Enter")
    tab.page.locator("turnwire-chat").evaluate("chat => chat.setAttribute('label-placeholder', 'Hallo')")
    held[0].continue_()

    expect(tab.box).to_have_attribute("placeholder", "Hallo")
    expect(tab.text.locator("code")).to_have_text("a.txt")
    expect(tab.box).to_be_focused()


def test_any_name_can_be_a_session_and_the_page_neither_restyles_nor_stretches_it(show):
    tab = show('<dialog open><turnwire-chat session="/order 7é"></turnwire-chat></dialog>')
    tab.page.locator("dialog").evaluate(
        "box => box.style.cssText = 'white-space: nowrap; text-transform: uppercase'"
    )
    tab.ask("word " * 100)

    assert tab.client.history("chat=2f=order=20=7=e9=")[0][0] == "user"
    assert tab.text.inner_text().startswith("word word")
    assert tab.page.locator("turnwire-chat").bounding_box()["width"] == 380
    assert tab.text.evaluate("text => text.scrollWidth") < 380


def test_a_refused_prompt_shows_the_hosts_own_reason_and_no_words_of_the_servers(show):
    tab = show()
    for text, reason in [
        ("rude", "Please be kind."),
        ("fatal", "Please try again in a moment."),
        ("x" * 5001, "It is too long. Please shorten it."),
    ]:
        tab.send(text)
        expect(tab.page.get_by_role("alert")).to_contain_text(f"Your message was not sent{reason}")


def test_a_refused_file_is_explained_without_naming_a_setting(show, tmp_path):
    tab = show('<turnwire-chat agent="demo"></turnwire-chat>')
    expect(tab.page.locator("strong")).to_have_text("Welcome")
    alert = tab.page.get_by_role("alert")
    picked = {"big.txt": b"x" * 2049, "empty.txt": b""}
    files = [{"name": name, "mimeType": "text/plain", "buffer": data} for name, data in picked.items()]
    tab.page.locator("input[type=file]").set_input_files(files)
    expect(alert).to_have_text(
        ["big.txt was not attachedA file can be up to 2 kB.", "empty.txt was not attachedThe file is empty."]
    )
    (gone := tmp_path / "gone.txt").write_text("Text")
    tab.page.evaluate("document.body.append(Object.assign(document.createElement('input'), {type: 'file'}))")
    (holder := tab.page.locator("body > input")).set_input_files(gone)
    gone.unlink()
    holder.evaluate(
        """({ files: [file] }) => {
            const dataTransfer = new DataTransfer();
            dataTransfer.items.add(file);
            const chat = document.querySelector("turnwire-chat").shadowRoot.firstChild;
            chat.dispatchEvent(new DragEvent("drop", { dataTransfer }));
        }"""
    )
    expect(alert).to_have_text("gone.txt was not attachedIt is a folder, or cannot be read.")
    for name in ("a.txt", "b.txt", "c.txt"):
        tab.attach(name, b"Text")
    expect(alert).to_contain_text("A message can have up to 2 files.")

    expect(tab.page.locator("[aria-busy=true]")).to_have_count(0)
    tab.page.reload()
    tab.button("Send").click()
    expect(tab.text.locator("code")).to_have_text(["a.txt", "b.txt"])


def test_two_elements_keep_their_own_conversations_and_one_can_start_over(show):
    tab = show(CHAT + '<turnwire-chat session="other"></turnwire-chat>')
    first, second = tab.page.locator("turnwire-chat").all()
    for chat, text in [(first, "One"), (second, "Two")]:
        chat.get_by_role("textbox").fill(text)
        chat.get_by_role("textbox").press("Enter")
        expect(chat.locator("article")).to_have_text([text, text])

    first.get_by_role("button", name="Start over").click()
    tab.button("Delete").click()
    expect(first.locator("article")).to_have_count(0)
    first.get_by_role("textbox").fill("Anew")
    first.get_by_role("textbox").press("Enter")
    expect(tab.answers).to_have_text(["Anew", "Two"])
    assert tab.client.history("chat") == [("user", "Anew"), ("assistant", "Anew")]


def test_a_runtime_that_chooses_its_own_session_ids_keeps_its_conversation(show):
    tab = show()
    refusal = {"status": 404, "json": {"detail": "Session not found"}}
    tab.page.route("**/api/chat/prompt", lambda route: route.fulfill(**refusal), times=1)
    tab.ask("First")
    tab.page.reload()
    expect(tab.text).to_have_text("First")
    assert tab.client.history("chat") == []


def test_a_page_that_stays_open_follows_whoever_signs_in(show, host):
    tab = show()
    tab.ask("Mine")
    tab.box.fill("My draft")
    other = Client(host.url, headers={"Cookie": f"user={sign_in(tab.page.context, host.site)}"})
    tab.page.keyboard.press("Enter")
    expect(tab.page.locator("article")).to_have_count(0)
    expect(tab.box).to_have_value("")
    assert other.history("chat") == []

    sign_in(tab.page.context, host.site, "expired")  # the host redirects this one
    tab.page.reload()
    expect(tab.page.locator("slot")).to_be_visible()
    expect(tab.page.locator("slot")).to_have_text("You are signed out. Sign in to chat.")
    expect(tab.box).to_be_hidden()


def test_it_works_from_an_allowed_other_origin(show, host):
    tab = show(
        '<turnwire-chat agent="demo"></turnwire-chat>',
        site=host.other_site,
        server=f"http://ai.shop.localhost:{host.port}",
    )
    tab.attach("red.png", png())
    tab.ask("Look")
    tab.page.reload()
    expect(tab.text.locator("code")).to_have_text("red.png")
    expect(tab.prompts.get_by_role("img", name="red.png")).to_have_js_property("width", 16)


def test_enter_sends_except_in_a_composition_and_only_the_whole_answer_is_announced(show, gate):
    tab = show()
    tab.page.evaluate("shortcuts = []; void (onkeydown = ({ key }) => void shortcuts.push(key))")
    tab.box.press_sequentially("/")
    for composing in ({"isComposing": True}, {"keyCode": 229}):
        tab.box.dispatch_event("keydown", {"key": "Enter", **composing})
    expect(tab.box).to_have_value("/")
    assert "/" not in tab.page.evaluate("shortcuts")

    tab.box.fill(script("**Half** ", gate.step, "and whole"))
    tab.box.press("Enter")
    expect(tab.text).to_have_text("Half")
    announcer = tab.page.locator("[aria-live]")
    expect(announcer).to_be_empty()
    gate.open()
    expect(announcer).to_have_text("Half and whole")
    expect(tab.box).to_be_focused()


def test_on_a_phone_it_takes_the_pages_direction_words_and_colours(show):
    tab = show('<turnwire-chat dir="rtl" label-send="أرسل" label-copy-code="انسخ"></turnwire-chat>', **PHONE)
    chat = tab.page.locator("turnwire-chat")
    chat.evaluate("chat => chat.style.setProperty('--turnwire-accent', 'rgb(1, 2, 3)')")
    expect(tab.button("أرسل")).to_have_css("background-color", "rgb(1, 2, 3)")
    assert tab.button("أرسل").bounding_box()["x"] < tab.button("Attach files").bounding_box()["x"]

    tab.box.fill(f"مرحبا\n\n```\n{'w' * 300}\n```")
    tab.button("أرسل").tap()
    expect(tab.button("انسخ")).to_be_visible()
    expect(tab.text.locator("p")).to_have_css("direction", "rtl")
    expect(tab.text.locator("pre")).to_have_css("direction", "ltr")
    for part in ("html", ".scroller"):
        assert tab.page.locator(part).evaluate("part => part.scrollWidth") <= PHONE["viewport"]["width"]
