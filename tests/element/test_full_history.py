import pytest
from playwright.sync_api import expect


@pytest.fixture(scope="module")
def host_settings():
    return {"max_stored_bytes_per_user": 20_000}


def test_a_visitor_with_no_room_left_is_told_how_to_make_some(show):
    tab = show()
    tab.ask("é" * 3000)

    tab.send("One more thing")

    expect(tab.page.get_by_role("alert")).to_contain_text("Delete a conversation to go on.")
    expect(tab.box).to_have_value("One more thing")
