"""What a user does with their own messages: attaching, editing and queueing. Also plans and downloads."""

import json

from playwright.sync_api import expect

from tests.support.files import png
from tests.support.scripted import script

GIVE_FILE = """(target, [kind, name]) => {
  const data = new DataTransfer();
  data.items.add(new File([`The ${name}`], name));
  const options = { bubbles: true, cancelable: true, clipboardData: data, dataTransfer: data };
  target.dispatchEvent(new (kind === "paste" ? ClipboardEvent : DragEvent)(kind, options));
}"""


def test_files_that_are_picked_pasted_and_dropped_reach_the_agent_and_stay_in_the_history(tab):
    tab.picker("Agent").select_option("demo")
    tab.attach("red.png", png())
    tab.box.evaluate(GIVE_FILE, ["paste", "pasted.txt"])
    for name in ("dropped.txt", "unwanted.txt"):
        tab.page.get_by_role("main").evaluate(GIVE_FILE, ["drop", name])
    tab.attach("empty.txt", b"")
    expect(tab.page.get_by_role("alert")).to_contain_text("empty.txt was not attached")
    tab.button("Remove unwanted.txt").click()
    tab.button("Send").click()
    expect(tab.text.locator("code")).to_have_text(["red.png", "pasted.txt", "dropped.txt"])

    tab.page.reload()
    expect(tab.prompts.get_by_role("img", name="red.png")).to_have_js_property("width", 16)
    assert tab.download("pasted.txt") == b"The pasted.txt"


def test_send_waits_for_an_upload_that_is_under_way(tab):
    tab.picker("Agent").select_option("demo")
    tab.page.route("**/api/files/upload", lambda route: None)  # it waits for the unroute
    with tab.page.expect_request("**/api/files/upload"):
        tab.attach("slow.txt", b"Slow")
    tab.send("Look")
    expect(tab.prompts).to_have_count(0)
    tab.page.unroute("**/api/files/upload")
    expect(tab.text).to_contain_text("slow.txt")


def test_an_edit_replaces_its_prompt_and_all_after_it_even_while_an_answer_runs(tab, server):
    tab.ask("First")
    tab.attach("kept.txt", b"Kept")
    tab.ask("Second")
    tab.send(script("Third", ["sleep", 600]))
    expect(tab.text).to_have_text("Third")

    editor = tab.page.get_by_role("textbox", name="Edited message")
    tab.prompts.nth(1).get_by_role("button", name="Edit").click()
    editor.press("Escape")
    expect(editor).to_have_count(0)
    expect(tab.button("Stop")).to_be_visible()
    tab.page.keyboard.press("Enter")  # the focus is back on Edit
    editor.fill("Changed")
    editor.press("Enter")

    expect(tab.text).to_contain_text("Changed")
    tab.wait_for_the_end()
    expect(tab.prompts.locator("p")).to_have_text(["First", "Changed"])
    expect(tab.answers).to_have_count(2)
    expect(tab.button("Download kept.txt")).to_be_visible()
    assert [text for role, text in server.history(tab.session_id) if role == "user"] == ["First", "Changed"]


def test_an_unfinished_edit_moves_to_the_message_box_when_its_message_is_cut_off(tab, visit):
    def begin_edit(where, number, text):
        where.prompts.nth(number).get_by_role("button", name="Edit").click()
        editor = where.prompts.nth(number).get_by_role("textbox")
        editor.fill(text)
        return editor

    tab.ask("First")
    tab.ask("Second")
    other = visit(tab.page.url)
    begin_edit(tab, 1, "Half written here")
    begin_edit(other, 1, "Half written there")
    begin_edit(other, 0, "Changed").press("Enter")

    for each, draft in [(tab, "Half written here"), (other, "Half written there")]:
        expect(each.page.locator("article")).to_have_text(["Changed", "Changed"])
        expect(each.box).to_have_value(draft)
        expect(each.box).to_be_focused()


def test_regenerate_writes_the_last_answer_anew_with_the_mode_that_is_picked_now(tab, server):
    tab.ask("First")
    tab.ask(script(["describe"]))
    tab.picker("Execution mode").select_option(label="Plan")
    tab.button("Regenerate").dblclick()
    expect(tab.text).to_contain_text('"mode": "plan"')
    tab.wait_for_the_end()
    expect(tab.page.locator("article")).to_have_count(4)
    expect(tab.page.get_by_role("alert")).to_have_count(0)
    *_, (_, answer) = server.history(tab.session_id)
    assert json.loads(answer)["history"] == [["user", "First"], ["assistant", "First"]]


def test_a_message_sent_during_an_answer_waits_its_turn_and_can_be_taken_back(tab, server, gate):
    first = script("One", gate.step)
    for text in (first, "Unwanted", "Two"):
        tab.send(text)
    expect(tab.button("Take back")).to_have_count(2)
    tab.button("Take back").first.click()
    expect(tab.box).to_have_value("Unwanted")
    expect(tab.prompts.locator("p")).to_have_text([first, "Two"])
    written = tab.text.element_handle()

    gate.open()
    expect(tab.page.locator("article")).to_have_text([first, "One", "Two", "Two"])
    assert written.evaluate("text => text.isConnected"), "reading the history drew an answer again"
    assert len(server.history(tab.session_id)) == 4


def test_plans_task_lists_links_and_written_files_show_live_and_in_history(tab, server):
    def call(tool, arguments, output="ok"):
        call_id = f"{tool} {arguments}"
        return ["event", "ToolCall", call_id, tool, arguments], ["event", "ToolResult", call_id, tool, output]

    todos = [{"content": "Dig", "status": "completed"}, {"content": "Sow", "status": "pending"}]
    tab.ask(script(*call("todowrite", {"todos": todos}), "- [x] Water\n- [ ] See [the health](/health)"))
    tab.ask(
        script(
            *call("TaskCreate", {"subject": "Weed"}, "Task #7 created successfully: Weed"),
            *call("TaskCreate", {"subject": "Reap"}, "Task #8 created successfully: Reap"),
            *call("TaskUpdate", {"taskId": "7", "status": "completed"}),
            ["write", "crop #1 100%.csv", "beans,3"],
        )
    )
    for _ in ("live", "stored"):
        for name, done in {"Dig": 1, "Sow": 0, "Water": 1, "See": 0, "Weed": 1, "Reap": 0}.items():
            expect(tab.page.get_by_role("checkbox", name=name)).to_be_checked(checked=bool(done))
        expect(tab.answers.locator("details")).to_have_count(0)
        assert tab.download("crop #1 100%.csv") == b"beans,3"
        tab.page.reload()
    tab.page.get_by_role("link", name="the health").click()
    expect(tab.page).to_have_url(f"{server.url}/health")
