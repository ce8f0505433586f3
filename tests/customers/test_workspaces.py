"""Each customer has a folder, sessions and streams of their own."""

from pathlib import Path

import pytest

from tests.support.scripted import script

NAMES = ["../x", "x", "X", "x ", "/etc", ".", "..", "local", "é", "e\u0301", "李", "🙂", "x" * 1000]


def test_each_user_has_a_private_workspace_and_home_under_the_servers_home(customers):
    for name in NAMES:
        assert customers.customer(name).turn("hi").text == "hi"
    turns = customers.given()[-len(NAMES) :]

    assert [turn["user"] for turn in turns] == NAMES
    folders = [Path(turn["workspace"]).resolve().parent for turn in turns]
    assert len(set(folders)) == len(NAMES)
    for folder, turn in zip(folders, turns, strict=True):
        assert folder.parent == customers.database.parent / "users"
        assert folder.stat().st_mode & 0o777 == 0o700
        assert Path(turn["home"]).is_relative_to(folder)
        assert not Path(turn["home"]).is_relative_to(turn["workspace"])


@pytest.mark.parametrize(("name", "lookalike"), [("eve?", "eve\ud800"), ("eve\ufffd", "eve\0")], ids=ascii)
def test_a_name_that_cannot_be_stored_gets_nothing_of_the_name_it_resembles(customers, name, lookalike):
    customers.customer(name).turn("confidential")
    workspace, other = customers.given()[-1]["workspace"], customers.customer(lookalike)

    assert "confidential" not in other.get("/api/sessions").text
    if (accepted := other.post("/api/chat/prompt", {"text": "hi"})).ok:
        other.stream(accepted.json()).finish()
        assert customers.given()[-1]["workspace"] != workspace


def test_a_team_shares_a_workspace_and_the_server_accounts_home(team):
    for name in ("ada", "bob"):
        team.customer(name).turn("hi")

    assert {(turn["workspace"], turn["home"]) for turn in team.given()[-2:]} == {
        (str(team.projects / "default"), None)
    }


def test_a_users_agents_share_the_workspace_but_not_a_home(customers, ada):
    ada.turn("hi", agent_name="help")
    ada.turn("hi", agent_name="bold")
    one, other = customers.given("help")[-1], customers.given("bold")[-1]

    assert one["workspace"] == other["workspace"] and one["home"] != other["home"]


@pytest.mark.parametrize("field", ["agent_id", "workspace"])
def test_a_client_cannot_pick_or_list_a_project(customers, team, ada, colleague, field):
    def picked(server, client):
        (project := server.projects / "payroll").mkdir(parents=True, exist_ok=True)
        client.turn("hi", **{field: str(project) if field == "workspace" else project.name})
        return Path(server.given()[-1]["workspace"])

    assert picked(team, colleague) == team.projects / "payroll"
    assert "payroll" in colleague.get("/api/chat/projects").json()

    ada.turn("hi")
    own = Path(customers.given()[-1]["workspace"])
    assert picked(customers, ada) == own
    assert ada.get("/api/chat/projects").json() == []
    assert list(customers.projects.rglob("*")) == [customers.projects / "payroll"]


def test_two_customers_download_their_own_file_of_one_name(customers):
    users = [customers.customer(name) for name in ("first writer", "second writer")]
    for user in users:
        user.turn(script(["write", "note.txt", user.name]))

    assert [user.get("/api/v1/files/help/note.txt").text for user in users] == [user.name for user in users]


def test_a_stream_id_is_a_credential_except_for_another_signed_in_customer(customers, ada):
    ids = ada.prompt("confidential")

    refused = customers.customer("bob").stream(ids, 0).finish()

    assert refused.data("error") == [{"error_message": "Stream not found"}] and len(refused.frames) == 1
    assert [client.stream(ids, 0).finish().text for client in (ada, customers)] == ["confidential"] * 2


def test_in_a_team_a_stream_id_works_for_another_user(team, colleague):
    assert team.customer("bob").stream(colleague.prompt("shared"), 0).finish().text == "shared"
