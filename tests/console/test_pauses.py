"""Turns that pause, and go on after the server has restarted."""

from playwright.sync_api import expect

from tests.support.client import wait_for
from tests.support.continuing import parked
from tests.support.mock_model import Call, Pause

NOTE = "Continued after a server restart"


def test_a_code_block_that_spans_a_crash_and_a_deploy_stays_whole_with_one_note(visit, continuing, model):
    model.reply("Like this:\n\n```python\nsheep = twel", Pause())
    model.reply("ve_hun", Pause())
    model.reply("dred\n```\n\nThat is all.")
    tab = visit(continuing.url)
    tab.send("Count")
    expect(tab.text).to_contain_text("twel")
    continuing.kill()
    expect(tab.connection).to_have_text("Reconnecting…")
    continuing.launch()
    expect(tab.text).to_contain_text("twelve_hun")
    expect(tab.answer.get_by_text(NOTE)).to_be_visible()
    continuing.restart()
    tab.wait_for_the_end()
    expect(tab.text.locator("code")).to_have_text(["sheep = twelve_hundred"])
    expect(tab.answer.get_by_text(NOTE)).to_have_count(1)


def test_a_parked_approval_outlasts_a_reload_and_an_answer_that_was_not_sent(visit, continuing, model):
    model.reply(Call("shell", {"command": "expr 1200 + 34"}))
    model.reply("Done.")
    tab = visit(continuing.url)
    tab.send("Count")
    wait_for(lambda: parked(continuing))
    tab.page.reload()
    expect(tab.button("Allow")).to_be_visible()
    continuing.stop()
    tab.button("Allow").click()
    expect(tab.answer.get_by_role("alert")).to_contain_text("Your answer was not sent")
    continuing.launch()
    tab.button("Allow").click()
    tab.wait_for_the_end()
    expect(tab.text).to_have_text("Done.")
    expect(tab.answer.get_by_role("img", name="Done")).to_be_visible()
    expect(tab.answer.get_by_text(NOTE)).to_have_count(0)
    assert "1234" in model.requests[-1].text
