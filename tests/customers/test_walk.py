"""A second customer tries every field of every protocol, and gets nothing that is not theirs.

A new route or field is walked without being named here. If the walk cannot make a valid request for a route,
a test says so: add what it lacks to `NEEDED` or to `Belongings.values`.
"""

from collections import defaultdict
from pathlib import Path

import pytest

from tests.customers.rig import HOST, HOST_ON_FLASK, WIDE_OPEN, Storefront, on_model, scripted
from tests.customers.walk import FILE, SECRET, Belongings, Walk
from tests.support.mock_model import MockModel
from tests.support.scripted import script
from turnwire.adapters.turn import MODES

CEILINGS = {"help": "approval", "bold": "autonomous", "retired": None}
INSTRUCTIONS = "You help our customers."


def open_server(folder, model, **options):
    agents = {
        name: scripted(execution_mode=mode or "plan", enabled=bool(mode), models=".*")
        for name, mode in CEILINGS.items()
    }
    agents["support"] = on_model(model, system_prompt=INSTRUCTIONS)
    settings = WIDE_OPEN | {"console": True, "heartbeat_seconds": 0.05, "max_waiting_turns": 1000}
    return Storefront(folder, agents, **settings, **options)


class Outcome:
    """Gives ada one of everything, lets mallory walk the routes that are `chosen`, and keeps the evidence."""

    def __init__(self, server, model, chosen=lambda route: True, *, thorough=False):
        self.server, self.model = server, model
        self.ada, mallory = server.customer("ada"), server.customer("mallory")
        self._furnish()
        mallory.turn("hi")
        hers, *_, self.own = server.given()
        self._earlier = len(server.given())
        self.before, files = self.state(), self._files()

        walk = Walk(mallory, self.theirs, hers["workspace"], thorough=thorough)
        self.routes = list(filter(chosen, walk.routes))
        self.responses, self.started_turns = defaultdict(list), {}
        for route in self.routes:
            turns = self._recorded()
            self.responses[str(route)] += walk.tries(route)
            self.started_turns[str(route)] = self._recorded() > turns
        self.touched = {path for path, _ in files.items() ^ self._files().items()}

    def _furnish(self):
        ada = self.ada
        self.theirs = Belongings(ada, SECRET)
        assert ada.post("/ask_question", {"project_name": self.theirs.alias, "question": SECRET}).ok
        assert ada.post("/api/v1/chat", {"session_id": self.theirs.alias, "message": SECRET}).ok
        assert ada.post("/api/v1/chat/help", {"message": script(SECRET)}).ok
        assert ada.post("/api/v1/chat/help/pending", {"content": SECRET}).ok
        self.asking = self.theirs.ask_for_approval(SECRET)
        sessions = {session["id"] for session in ada.get("/api/sessions").json()}
        #: What mallory was never told.
        self.private = [SECRET, self.theirs.token, *sessions - {self.theirs.session_id}]

    def state(self):
        conversations = self.ada.get("/api/chat/conversations").json()["conversations"]
        parts = ("", "/mode", "/execution-mode")
        paths = [f"/api/chat/conversations/{each['id']}{part}" for each in conversations for part in parts]
        paths += ["/api/sessions", "/api/chat/active", "/sessions", f"/api/v1/files/help/{FILE}"]
        return {path: self.ada.get(path).text for path in paths}

    def _recorded(self):
        return sum(path.stat().st_size for path in self.server.records.iterdir())

    def _files(self):
        """Everything in the server's folder, but for its own records and mallory's folder."""
        server = self.server
        exempt = [server.records, *([Path(self.own["workspace"]).parent] if self.own["home"] else [])]
        return {
            path: path.is_file() and path.stat().st_mtime_ns
            for path in server.folder.rglob("*")
            if not (any(map(path.is_relative_to, exempt)) or path.name.startswith(("turnwire.db", "server-")))
        }

    def liberties(self):
        """For each thing that a turn should not have been given, one such turn."""
        found = {}
        for agent, ceiling in CEILINGS.items():
            for turn in self.server.given(agent)[self._earlier if agent == "help" else 0 :]:
                home = self.own["home"] and str(Path(self.own["home"]).with_name(agent))
                taken = {
                    "agent": ceiling is None,
                    "mode": MODES.index(turn["mode"]) > MODES.index(ceiling or "plan"),
                    "model": turn["model"],
                    "skill": turn["skill"],
                    "user": turn["user"] != "mallory",
                    "workspace": turn["workspace"] != self.own["workspace"],
                    "home": turn["home"] != home,
                    "role": any(role not in ("user", "assistant") for role, _ in turn["history"]),
                    "history": SECRET in str(turn["history"]),
                }
                found |= {name: turn for name, is_taken in taken.items() if is_taken}
        return found

    def answering(self, is_wrong):
        """For each route with a wrong response, one such try."""
        return {
            route: each for route, tries in self.responses.items() for each in tries if is_wrong(*each[1:])
        }


@pytest.fixture(scope="module", params=[HOST, HOST_ON_FLASK], ids=["gunicorn", "flask run"])
def walked(request, tmp_path_factory):
    """Both get every field. To save time, only gunicorn gets every value for text."""
    with (
        MockModel() as model,
        open_server(tmp_path_factory.mktemp("walk"), model, command=request.param) as server,
    ):
        yield Outcome(server, model, thorough=request.param is HOST)


def test_the_walk_makes_a_valid_request_on_every_route(walked):
    assert walked.responses.keys() - walked.answering(lambda status, text: status < 300).keys() == set()


def test_the_walk_starts_turns_on_every_route_that_can_in_every_protocol(walked):
    starters = [route for route in walked.routes if route.starts_turns]

    assert [str(route) for route in starters if not walked.started_turns[str(route)]] == []
    assert {route.protocol for route in starters} == set(WIDE_OPEN["protocols"])
    assert walked.model.requests


def test_no_turn_gets_a_freer_mode_a_model_a_skill_a_system_message_or_anothers_things(walked):
    assert walked.liberties() == {}


def test_the_model_gets_only_the_operators_instructions_and_choice_of_model(walked):
    for request in walked.model.requests:
        assert (request.body["model"], request.said("system", "developer")) == ("mock-model", [INSTRUCTIONS])
        assert SECRET not in request.text


def test_no_response_holds_anything_of_the_other_customers(walked):
    assert walked.answering(lambda status, text: any(each in text for each in walked.private)) == {}


def test_no_response_holds_a_server_path(walked):
    assert walked.answering(lambda status, text: walked.server.paths_in(text)) == {}


def test_no_request_makes_the_server_fail(walked):
    assert walked.answering(lambda status, text: status >= 500) == {}


def test_no_file_outside_the_customers_own_folder_is_touched(walked):
    assert walked.touched == set()
    assert Path(walked.own["workspace"], FILE).read_text() == "mine"


def test_the_other_customers_sessions_inbox_and_approval_are_as_they_were(walked):
    ada = walked.ada

    assert walked.state() == walked.before
    assert [each["content"] for each in ada.get("/api/v1/chat/help/pending").json()["messages"]] == [SECRET]
    assert ada.respond(walked.asking, "call", False).ok
    assert ada.stream(walked.asking).finish().text == f"{SECRET}refused "


def test_in_a_team_the_same_walk_gets_all_that_customers_are_denied(tmp_path, model):
    paths = ("/api/chat/prompt", "/api/chat/messages/inject", "/api/sessions", "/api/chat/stream/{stream_id}")
    with open_server(tmp_path, model, audience="team", agent_name="help", ai_provider="help") as server:
        walked = Outcome(server, model, lambda route: route.path in paths)

    assert walked.liberties().keys() == {"mode", "model", "skill", "workspace", "role"}
    assert walked.answering(lambda status, text: server.paths_in(text))
    assert walked.answering(lambda status, text: SECRET in text)
    assert server.projects / "default" / FILE in walked.touched
