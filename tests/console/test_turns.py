"""What a user does within one conversation."""

import json
import subprocess

import pytest
from playwright.sync_api import expect

from tests.support.scripted import script


def test_an_answer_is_markdown_before_it_has_ended(tab, gate):
    usage = ["event", "Usage", 1200, 34, 0, 800, 0, 0.25]
    tab.send(script("# Plan\n\nIt is **bo", "ld**", gate.step, " and done.", usage))
    expect(tab.text.locator("strong")).to_have_text("bold")
    heading = tab.text.get_by_role("heading", name="Plan").element_handle()

    gate.open()
    tab.wait_for_the_end()
    expect(tab.text.locator("p")).to_have_text("It is bold and done.")
    assert heading.evaluate("heading => heading.isConnected"), "a finished block was drawn again"
    expect(tab.answer.locator("footer")).to_have_text("Tokens: 2,000 in (800 cached), 34 out · $0.25")


def test_a_wait_for_the_model_shows_until_the_answer_goes_on(tab, gate):
    tab.send(script(["retry", 45], gate.step, "At last"))
    expect(tab.answer).to_contain_text("Trying the model again in 45 s")
    gate.open()
    tab.wait_for_the_end()
    expect(tab.answer).not_to_contain_text("again")


def test_code_and_the_whole_answer_are_copied_as_written(tab):
    code = 'if a < b:\n\tprint("é & 😀")'
    answer = f"Try:\n\n```python\n{code}\n```\n"
    tab.ask(script(answer))
    assert tab.copy("Copy the answer") == answer
    assert tab.copy("Copy") == code


def test_reasoning_tools_and_edits_are_cards_live_and_in_history(tab):
    tab.picker("Agent").select_option("demo")
    tab.ask("tool edit")
    for _ in ("live", "stored"):
        for summary, content in [("Reasoning", "I will read them."), ("Read", "- fix the gate")]:
            card = tab.answer.locator("details", has=tab.page.get_by_text(summary, exact=True))
            expect(card.get_by_text(content)).to_be_hidden()
            card.locator("summary").click()
            expect(card.get_by_text(content)).to_be_visible()
        expect(tab.answer.locator(".removed").first).to_have_text("def greet(name):")
        expect(tab.answer.locator(".added").first).to_have_text("def greet(name: str) -> None:")
        tab.page.reload()


@pytest.mark.parametrize(
    "arguments",
    [
        {"file_path": "a.py", "edits": [{"old_string": "same\nold\n", "new_string": "same\nnew\n"}]},
        {"changes": [{"path": "a.py", "kind": {"type": "update"}, "diff": "@@ -1 +1 @@\n same\n-old\n+new"}]},
        {"filepath": "a.py", "diff": "--- a.py\n+++ a.py\n@@ -1,2 +1,2 @@\n same\n-old\n+new\n"},
    ],
    ids=["claude_code", "codex", "acp"],
)
def test_each_runtimes_edit_is_a_diff(tab, arguments):
    tab.ask(script(["event", "ToolCall", "c", "edit", arguments], ["event", "ToolResult", "c", "edit", "ok"]))
    for kind, line in {"kept": "same", "removed": "old", "added": "new"}.items():
        expect(tab.answer.locator(f".diff .{kind}")).to_have_text([line])


@pytest.mark.parametrize(
    "arguments",
    [
        {"command": "make", "cwd": "/the-rest"},
        {"path": "a.py", "content": "new", "mode": "the-rest"},
        {"file_path": "a.py", "edits": [{"old_string": "a", "new_string": "b", "scope": "the-rest"}]},
        {"changes": [{"path": "a.py", "kind": {"type": "update", "move_path": "the-rest"}, "diff": "+new"}]},
        {"filepath": "a.py", "diff": "--- a.py\n+++ the-rest\n@@ -1 +1 @@\n-old\n+new\n"},
    ],
    ids=["command", "write", "edits", "move", "header"],
)
def test_a_card_shows_the_arguments_that_its_command_or_its_diff_leaves_out(tab, arguments):
    kind = "command" if "command" in arguments else "edit"
    call = {"call_id": "c", "tool": "t", "permission": kind, "patterns": [], "arguments": arguments}
    frame = f"id: 1\nevent: permission-request\ndata: {json.dumps(call)}\n\n"
    tab.page.route("**/api/chat/stream/*", lambda route: route.fulfill(body=frame), times=1)
    tab.send(script(["event", "ToolCall", "c", "t", arguments], ["sleep", 600]))
    expect(tab.page.locator("form.waiting")).to_contain_text("the-rest", use_inner_text=True)

    tab.page.keyboard.press("Escape")
    tab.wait_for_the_end()
    tab.answer.locator("summary").click()
    expect(tab.answer.locator(".body")).to_contain_text("the-rest")


def test_withdrawn_text_leaves_the_page(tab):
    tab.ask(script("Kept 😀 wrong", ["event", "Retraction", 5], "right"))
    expect(tab.text).to_have_text("Kept 😀 right")


def test_each_approval_shows_its_command_and_takes_its_answer(tab):
    commands = ["rm -r  '<b>' &&\n  make", "ls \N{RIGHT-TO-LEFT OVERRIDE}hs.a", "make test", "not asked"]
    shown = [commands[0], r"ls \u{202e}hs.a", commands[2]]
    tab.send(script(*(["approve", f"c{n}", "shell", "command", each] for n, each in enumerate(commands))))
    for command, decision in zip(shown, ["Allow", "Deny", "Always, in this answer"], strict=True):
        card = tab.page.get_by_role("form", name="Run this command?")
        expect(card.locator("pre").first).to_have_js_property("textContent", command)
        assert tab.page.title().startswith("Waiting for you")
        tab.button(decision).click()
    tab.wait_for_the_end()
    expect(tab.text).to_have_text(["allowed", "refused", "allowed allowed"])
    assert "Waiting" not in tab.page.title()


def test_a_question_takes_a_choice_or_the_users_own_words(tab):
    tab.picker("Agent").select_option("demo")
    tab.send("question")
    tab.page.get_by_role("radio", name="PostgreSQL").check()
    tab.button("Answer").click()
    expect(tab.text).to_have_text("You chose: PostgreSQL")

    tab.send("question")
    tab.page.get_by_role("radio", name="SQLite").check()
    tab.page.get_by_role("textbox", name="own words").fill("DuckDB")
    tab.button("Answer").click()
    expect(tab.text).to_have_text("You chose: DuckDB")

    tab.send("question")
    tab.button("Skip").click()
    expect(tab.text).to_contain_text("No answer came")


def test_a_question_of_any_shape_is_shown_as_text(tab):
    odd = {"innerHTML": "<i>odd</i>"}
    questions = [{"question": odd, "options": [{"label": odd, "description": odd}, None, 7]}, {}]
    frame = f"id: 1\nevent: question\ndata: {json.dumps({'call_id': 'c', 'questions': questions})}\n\n"
    tab.page.route("**/api/chat/stream/*", lambda route: route.fulfill(body=frame), times=1)
    tab.send(script(["sleep", 600]))
    expect(tab.answer.get_by_text('{"innerHTML":"<i>odd</i>"}').first).to_be_visible()
    assert tab.answer.text_content().count("<i>odd</i>") == 3
    tab.button("Stop").click()
    tab.wait_for_the_end()


def test_stop_ends_the_turn_on_the_server_and_keeps_its_text(tab, server):
    tab.send(script("So far", ["sleep", 600], " and no further"))
    expect(tab.text).to_have_text("So far")
    tab.button("Stop").click()
    expect(tab.answer.locator("footer")).to_contain_text("Stopped · Estimated tokens: ")
    assert server.messages(tab.session_id)[-1]["data"]["finish"] == "cancelled"
    tab.ask("Next")
    expect(tab.answers.locator(".prose")).to_have_text(["So far", "Next"])


def test_a_failure_says_why_and_retry_sends_the_prompt_again(tab, server):
    prompt = script("Half", ["fail", "Run `agent login` first"])
    tab.ask(prompt)
    expect(tab.answer.get_by_role("alert")).to_contain_text("Run agent login first")
    tab.page.reload()
    tab.button("Retry").click()
    expect(tab.answers.locator("footer")).to_have_count(2)
    assert server.history(tab.session_id) == [("user", prompt), ("assistant", "Half")] * 2


def test_the_wire_panel_shows_the_frames_and_a_request_that_runs(tab, server):
    text = 'it\'s $HOME, `id` and "é"\nagain'
    tab.ask(text)
    tab.button("Wire").click()
    frames = tab.page.get_by_role("group", name="Frames").locator("pre")
    expect(frames).to_have_count(3)
    data = json.dumps({"text": text}, ensure_ascii=False, separators=(",", ":"))
    assert frames.nth(1).text_content() == f"id: 2\nevent: text-delta\ndata: {data}"

    line = tab.copy("Copy the prompt request")
    ids = json.loads(subprocess.check_output(["sh", "-c", line], env=server.env))
    assert server.stream(ids).finish().text == text


def test_a_long_answer_is_sent_for_rendering_about_once_and_leaves_the_scroll_to_the_user(tab, gate):
    sent = []
    tab.page.on("request", lambda request: sent.append(len(request.post_data or "")))
    paragraph = "Some *words* in a paragraph. " * 7 + "\n\n"
    part = [["say", paragraph, 25], ["sleep", 0.05]] * 10
    tab.send(script(*part, gate.step, *part, "The end."))
    expect(tab.text.locator("p")).to_have_count(250)
    expect(tab.text.locator("p").last).to_be_in_viewport()

    tab.page.mouse.move(700, 300)
    tab.page.mouse.wheel(0, -2000)
    expect(tab.button("Scroll to the end")).to_be_visible()
    gate.open()
    tab.wait_for_the_end()
    expect(tab.text.get_by_text("The end.")).not_to_be_in_viewport()
    tab.button("Scroll to the end").click()
    expect(tab.text.get_by_text("The end.")).to_be_in_viewport()
    assert sum(sent) < 1.2 * 500 * len(paragraph)


def test_hostile_output_runs_nothing_and_fetches_nothing(tab, server):
    lure = f"{server.url}/lure"  # the page's policy would let this one load
    markup = f'<img src="{lure}" onerror="window.ran=1"><script>window.ran=1</script>'
    answer = [
        markup,
        f'<iframe src="{lure}"></iframe><style>@import "{lure}";</style>',
        f'![image]({lure}) [![nested]({lure})]({lure}) [quote]({lure} "\\" onclick=\\"window.ran=1")',
        "[script](javascript:window.ran=1) [entity](&#106;avascript:window.ran=1) <javascript:window.ran=1>",
        f"[data](data:text/html,x)\n\n```{markup}\n{markup}\n```",
    ]
    edit = {"file_path": markup, "old_string": markup, "new_string": markup * 2}
    requested = []
    tab.page.on("request", lambda request: requested.append(request.url))
    tab.ask(
        script(
            ["event", "Reasoning", markup],
            ["event", "ToolCall", "c", markup, edit, markup],
            ["event", "ToolResult", "c", markup, markup],
            "\n\n".join(answer),
            ["fail", markup],
        )
    )
    expect(tab.text.locator("p").first).to_have_text(markup)
    assert tab.page.locator(":is(article, #sessions) :is(img, script, iframe, style, [onclick])").count() == 0
    assert set(tab.text.locator("[href]").evaluate_all("links => links.map(link => link.href)")) == {lure}
    assert tab.page.evaluate("window.ran") is None
    assert lure not in requested


def test_the_security_policy_stops_markup_that_got_past_the_renderer(tab, server):
    elsewhere = f"http://localhost:{server.port}/health"
    html = f'<p>Past<img src="{elsewhere}" onerror="window.ran=1"></p>'
    rendered = {"rendered": [{"settled": html, "rest": "", "open": ""}]}
    tab.ask("First")
    tab.page.route("**/element/render", lambda route: route.fulfill(json=rendered))
    tab.page.evaluate(
        "stopped = []; onsecuritypolicyviolation = it => stopped.push(it.effectiveDirective); 0"
    )
    tab.ask("Second")
    tab.page.wait_for_function("() => stopped.includes('img-src') && stopped.includes('script-src-attr')")
    assert tab.page.evaluate("window.ran") is None
