"""Everything around the conversation: the list, the pickers, the keyboard, the phone."""

import json
from uuid import uuid4

from playwright.sync_api import expect

from tests.support.scripted import script
from tests.support.tab import PHONE, Tab


def test_a_chat_is_found_renamed_and_deleted(tab, server):
    word = uuid4().hex
    server.turn("Another chat")
    session_id = server.turn("A first message").session_id
    server.turn(f"Now 100% & {word}", session_id=session_id)

    tab.page.get_by_role("searchbox").fill(f"% & {word}")
    expect(tab.chats.get_by_role("link")).to_contain_text([word])
    expect(tab.chats).to_have_count(1)
    tab.chats.get_by_role("link").click()
    expect(tab.prompts).to_have_count(2)

    tab.chats.hover()
    tab.button("Rename").click()
    tab.dialog.get_by_role("textbox").fill("<i>Renamed</i>")
    tab.page.keyboard.press("Enter")
    expect(tab.page.get_by_role("heading", level=1)).to_have_text("<i>Renamed</i>")

    for decision, status in [("Cancel", 200), ("Delete", 404)]:
        tab.chats.hover()
        tab.chats.get_by_role("button", name="Delete").click()
        tab.dialog.get_by_role("button", name=decision).click()
        expect(tab.prompts).to_have_count(2 if status == 200 else 0)
        assert server.get(f"/api/sessions/{session_id}").status_code == status
    expect(tab.chats).to_have_count(0)


def test_earlier_messages_load_on_request(visit, server):
    session_id = server.turn("0").session_id
    for number in range(1, 27):
        server.turn(str(number), session_id=session_id)
    tab = visit(f"{server.url}/#{session_id}")
    expect(tab.prompts).to_have_count(25)
    tab.button("Show earlier messages").click()
    expect(tab.answers).to_have_text([str(number) for number in range(27)])


def test_the_project_and_the_mode_reach_the_agent(tab, server):
    tab.picker("Execution mode").select_option(label="Plan")
    tab.picker("Project").select_option(label="New project…")
    tab.dialog.get_by_role("textbox").fill("Herb Bed")
    tab.button("Use project").click()
    tab.ask(script(["describe"]))
    given = json.loads(server.history(tab.session_id)[-1][1])
    assert (given["mode"], given["workspace"]) == ("plan", str(server.projects / "herb-bed"))
    expect(tab.picker("Project")).to_have_value("herb-bed")


def test_a_prompt_sent_before_the_pickers_have_loaded_keeps_its_agent_and_mode(tab, server):
    tab.picker("Execution mode").select_option(label="Plan")
    tab.ask("First")
    url = tab.page.url
    tab.page.get_by_role("link", name="New chat").click()
    tab.picker("Agent").select_option("demo")

    tab.page.goto("about:blank")
    tab.page.route("**/api/**", lambda route: None)  # each request waits for the unroute
    tab.page.goto(url)
    tab.send(script(["describe"]))
    tab.page.unroute("**/api/**")
    expect(tab.text).to_contain_text('"mode": "plan"')
    expect(tab.prompts).to_have_count(2)


def test_an_agent_that_is_not_ready_says_what_is_missing(tab):
    tab.picker("Agent").select_option(label="codex (not ready)")
    expect(tab.page.get_by_role("status").filter(has_text="not ready")).to_contain_text("CODEX_CLI_PATH")
    tab.button("Try the demo").click()
    expect(tab.picker("Agent")).to_have_value("demo")


def test_a_refused_prompt_says_why_and_stays_in_the_box(tab):
    tab.picker("Project").select_option(label="New project…")
    tab.dialog.get_by_role("textbox").fill("a/b")
    tab.button("Use project").click()
    tab.send("Keep me")
    expect(tab.page.get_by_role("alert")).to_contain_text("one folder directly under the projects root")
    expect(tab.box).to_have_value("Keep me")


def test_the_keyboard_alone_is_enough(tab):
    keyboard = tab.page.keyboard

    def reach(target, key="Tab"):
        for _ in range(30):
            if target.evaluate("target => target === document.activeElement"):
                return
            keyboard.press(key)
        raise AssertionError(f"{key} does not reach {target}")

    reach(tab.picker("Agent"))
    keyboard.press("d")
    reach(tab.box, "Shift+Tab")
    keyboard.type("approval")
    keyboard.press("Shift+Enter")
    keyboard.type("question\n")
    expect(tab.prompts).to_have_js_property("textContent", "approval\nquestion")

    expect(tab.page.get_by_role("form", name="Run this command?")).to_be_focused()
    keyboard.press("Enter")  # a stray one, which must approve nothing
    reach(tab.button("Deny"))
    keyboard.press("Enter")
    reach(tab.page.get_by_role("radio", name="SQLite"))
    keyboard.press("ArrowDown")
    keyboard.press("Enter")
    expect(tab.text).to_contain_text(["That was refused", "You chose: PostgreSQL"])
    tab.wait_for_the_end()

    keyboard.type("approval\n")
    expect(tab.button("Allow")).to_be_visible()
    keyboard.press("Escape")
    expect(tab.answer.locator("footer")).to_contain_text("Stopped")

    reach(tab.page.get_by_role("link", name="New chat"))
    keyboard.press("Enter")
    expect(tab.prompts).to_have_count(0)
    expect(tab.box).to_be_focused()


def test_on_a_phone_nothing_is_wider_than_the_screen_and_the_list_is_a_drawer(profile, server):
    tab = Tab(profile(**PHONE), server.url)
    wide = "w" * 300
    tab.send(
        script(f"{wide}\n\n```\n{wide}\n```\n\n|{wide}|\n|-|\n", ["approve", "c", wide, "command", wide])
    )
    expect(tab.text.get_by_role("table")).to_be_visible()
    expect(tab.button("Deny")).to_be_in_viewport(ratio=1)
    for part in ("html", ".scroller"):
        assert tab.page.locator(part).evaluate("part => part.scrollWidth") <= PHONE["viewport"]["width"]
    tab.button("Deny").tap()

    expect(tab.chats).to_have_count(0)
    tab.button("Chats").tap()
    tab.page.get_by_role("navigation").get_by_role("link", name="New chat").tap()
    expect(tab.chats).to_have_count(0)
    expect(tab.prompts).to_have_count(0)


def test_the_theme_follows_the_system_until_one_is_chosen(profile, server):
    tab = Tab(profile(color_scheme="dark"), server.url)
    body = tab.page.locator("body")
    expect(body).to_have_css("background-color", "rgb(27, 28, 30)")
    tab.button("Theme: system").click()
    tab.page.reload()
    expect(body).to_have_css("background-color", "rgb(255, 255, 255)")


def test_a_browser_that_refuses_storage_can_still_chat(profile, server):
    context = profile()
    context.add_init_script(
        "for (const name of ['localStorage', 'sessionStorage'])"
        "  Object.defineProperty(window, name, { get() { throw new DOMException('', 'SecurityError') } })"
    )
    tab = Tab(context, server.url)
    tab.button("Theme: system").click()
    tab.ask("Hello")
    expect(tab.answers).to_have_text(["Hello"])
