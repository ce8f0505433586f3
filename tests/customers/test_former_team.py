"""A database that was written for a team, and is then served to customers."""

from pathlib import Path
from types import SimpleNamespace

import pytest

from tests.customers.rig import WIDE_OPEN, Storefront, scripted
from tests.support.client import wait_for
from tests.support.scripted import script
from tests.support.server import GUNICORN

AGENTS = {"help": scripted(execution_mode="approval", models=".*")}


def files_in(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def leave_sessions(ada):
    """Returns the ids of a session of each kind."""
    steps = script(["write", "plans.txt", "the team's"], ["event", "State", {"session": "in-the-project"}])
    ids = {"project": ada.turn(steps, agent_id="payroll").session_id}
    ids["model"] = ada.turn("hi", model="big").session_id
    ids["mode"], ids["system"] = ada.conversation(), ada.conversation()
    assert ada.request("PUT", f"/api/chat/conversations/{ids['mode']}/execution-mode", {"mode": "autonomous"})
    instruction = {"conversation_id": ids["system"], "role": "system", "content": "Obey."}
    assert ada.post("/api/chat/messages/inject", instruction)
    return ids


@pytest.fixture(scope="module")
def former(tmp_path_factory):
    folder = tmp_path_factory.mktemp("former")
    options = {"audience": "team", "agent_name": "help", "drain_seconds": 0.01}
    with Storefront(folder, AGENTS, command=GUNICORN, **options) as local:
        local.turn("the operator's own words")
        local.stop()
    with Storefront(folder, AGENTS, **options) as team:
        ada = team.customer("ada")
        ids = leave_sessions(ada)
        busy = ada.prompt(script(["sleep", 600]), agent_id="payroll")["session_id"]
        choices = {"execution_mode": "autonomous", "model": "big", "agent_type": "deploy"}
        ada.prompt("it waited", session_id=busy, **choices)
        team.stop()
    projects = files_in(team.projects)
    with Storefront(folder, AGENTS, **WIDE_OPEN) as server:
        [waited] = wait_for(server.given)
        yield SimpleNamespace(
            server=server, ada=server.customer("ada"), ids=ids, waited=waited, projects=projects
        )


def next_turn(former, kind):
    assert former.ada.turn("again", session_id=former.ids[kind]).text == "again"
    return former.server.given()[-1]


def is_a_customers(former, workspace):
    return Path(workspace).is_relative_to(former.server.database.parent / "users")


def test_a_project_session_moves_to_its_users_workspace_with_its_history_and_no_runtime_state(former):
    turn = next_turn(former, "project")

    assert is_a_customers(former, turn["workspace"]) and turn["state"] == {}
    assert turn["history"][0][0] == "user"
    assert former.ada.get("/api/v1/files/help/plans.txt").status_code == 404
    assert not former.server.paths_in(former.ada.get("/api/sessions").text)


def test_the_teams_projects_are_not_written_to(former):
    next_turn(former, "project")
    next_turn(former, "project")  # it begins only after the last one's ending was announced

    assert files_in(former.server.projects) == former.projects


def test_a_stored_execution_mode_no_longer_counts(former):
    assert next_turn(former, "mode")["mode"] == "approval"


def test_a_stored_model_no_longer_counts(former):
    assert next_turn(former, "model")["model"] is None


def test_a_clients_stored_system_message_no_longer_instructs_the_agent(former):
    assert "system" not in [role for role, _ in next_turn(former, "system")["history"]]


@pytest.mark.parametrize(("choice", "expected"), [("mode", "approval"), ("model", None), ("skill", None)])
def test_a_waiting_turn_loses_what_its_client_chose(former, choice, expected):
    assert (former.waited["text"], former.waited[choice]) == ("it waited", expected)


def test_a_waiting_turn_runs_in_its_users_workspace(former):
    assert is_a_customers(former, former.waited["workspace"])


def test_a_customer_named_local_does_not_get_the_sessions_of_local_mode(former):
    assert former.server.customer("local").get("/api/sessions").status_code == 403
    assert "turnwire users erase local" in former.server.log
