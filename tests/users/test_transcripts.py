"""What a runtime stores of a session goes with that session, and the user's other sessions go on."""

from contextlib import closing

import pytest

from tests.support import runtimes
from tests.support.client import wait_for
from tests.support.folders import holding
from tests.support.install import require
from tests.support.mock_model import Call, Pause
from tests.support.server import ROOT, SANDBOX_SERVERS
from turnwire import store

SLOW = pytest.mark.agents
SUB_AGENTS = {
    "claude_code": Call("Agent", {"description": "d", "prompt": "doomed-task", "subagent_type": "Explore"}),
    "codex": Call("multi_agent_v1.spawn_agent", {"message": "doomed-task"}),
}


@pytest.fixture
def runtime(name, model, tmp_path):
    return getattr(runtimes, name)(model, tmp_path / "agent")


@pytest.fixture
def serve_runtime(serve, runtime):
    def start(place, **settings):
        agent = runtime.table | {"execution_mode": "autonomous"}
        if place == "home":  # the mock takes a request without tools for one of the runtime's own
            agent["tools"] = ["tests.support.operator_tools:shell"]
            settings["env"] = {"PYTHONPATH": str(ROOT)}
        if place == "sandbox":
            require("bwrap")
            agent["sandbox"] = True
            settings |= SANDBOX_SERVERS.get("root", SANDBOX_SERVERS["user"])
        agents = {"real": agent, "scripted": {"runtime": "scripted", "trusted": True}}
        audience = "team" if place == "team" else "customers"
        return serve(audience=audience, agent_name="real", agents=agents, **settings)

    return start


def left_by_runtimes(folder, word):
    found = holding(folder, word)
    return [str(path.relative_to(folder)) for path in found if not path.name.startswith("turnwire.db")]


def edit(client, session_id, position, text):
    message_id = client.messages(session_id)[position]["id"]
    ids = client.post("/api/chat/edit", {"session_id": session_id, "message_id": message_id, "text": text})
    assert client.stream(ids.json()).finish().last.event == "done"


def delete(client, session_id):
    assert client.request("DELETE", f"/api/sessions/{session_id}").ok


@pytest.mark.parametrize(
    ("name", "place"),
    [
        ("claude_code", "team"),
        ("claude_code", "home"),
        pytest.param("claude_code", "sandbox", marks=pytest.mark.sandbox),
        *(pytest.param(name, "home", marks=SLOW) for name in ("codex", "opencode")),
        *(pytest.param(name, "sandbox", marks=[SLOW, pytest.mark.sandbox]) for name in ("codex", "opencode")),
    ],
)
def test_deleting_a_session_removes_every_transcript_of_it_while_another_runs(
    serve_runtime, runtime, model, tmp_path, name, place
):
    server = serve_runtime(place)
    ann = server.user("ann")
    if place != "home":
        model.reply(runtime.shell("yes doomed-output | head -n 20000"))
        model.reply(SUB_AGENTS.get(name, "OK"))
    doomed = ann.turn("doomed-prompt").session_id
    if place != "home" and name in SUB_AGENTS:  # in the transcripts of both agents
        wait_for(lambda: sum(".jsonl" in path for path in left_by_runtimes(tmp_path, "doomed-task")) == 2)
    if name != "opencode":  # each of its starts takes seconds
        ann.turn("doomed-mistake", session_id=doomed)
        edit(ann, doomed, 2, "doomed-edit")
        ann.turn("doomed-switch", session_id=doomed, agent_name="scripted")
        ann.turn("doomed-return", session_id=doomed, agent_name="real")
    model.reply(pause := Pause(), "kept-answer")
    running = ann.start("kept-prompt")
    pause.wait_until_reached()
    assert left_by_runtimes(tmp_path, "doomed-")

    delete(ann, doomed)

    wait_for(lambda: not left_by_runtimes(tmp_path, "doomed-"))
    pause.release()
    assert running.finish().text == "kept-answer"
    assert ann.turn("again", session_id=running.session_id).text == "OK"
    assert ("kept-answer" in model.requests[-1].text, "<transcript>" in model.requests[-1].text) == (
        True,
        False,
    )


@pytest.mark.parametrize("name", ["claude_code"])
def test_a_temporary_sessions_transcript_goes_when_it_expires(serve_runtime, tmp_path):
    server = serve_runtime("home", protocols=["openai"], stream_ttl_seconds=0.2, housekeeping_seconds=0.2)
    request = {"model": "real", "messages": [{"role": "user", "content": "doomed-prompt"}]}

    assert server.user("ann").post("/v1/chat/completions", request).ok

    assert list(server.home.glob(".turnwire/users/*/homes/real/.claude/projects/*"))
    wait_for(lambda: not left_by_runtimes(tmp_path, "doomed-"))


@pytest.mark.parametrize("name", ["claude_code"])
def test_editing_the_first_prompt_removes_the_transcript_that_it_abandons(serve_runtime, model, tmp_path):
    ann = serve_runtime("home", housekeeping_seconds=0.2).user("ann")
    session_id = ann.turn("doomed-prompt").session_id

    edit(ann, session_id, 0, "kept-prompt")

    wait_for(lambda: not left_by_runtimes(tmp_path, "doomed-"))
    assert left_by_runtimes(tmp_path, "kept-prompt")


@pytest.mark.parametrize("name", ["claude_code"])
def test_a_transcript_that_could_not_be_removed_is_tried_again_after_a_restart(serve_runtime, tmp_path):
    server = serve_runtime("home", housekeeping_seconds=0.2, lease_seconds=2)
    ann = server.user("ann")
    session_id = ann.turn("doomed-prompt").session_id
    [projects] = server.home.glob(".turnwire/users/*/homes/real/.claude/projects")
    aside = projects.rename(projects.with_name("aside"))
    projects.symlink_to("projects")

    delete(ann, session_id)
    wait_for(lambda: "could not all be deleted" in server.log)
    server.kill()
    projects.unlink()
    aside.rename(projects)
    server.launch()

    wait_for(lambda: not left_by_runtimes(tmp_path, "doomed-"))


@pytest.mark.sandbox
@pytest.mark.parametrize(
    ("name", "folder"),
    [("claude_code", ".claude"), pytest.param("codex", ".codex", marks=SLOW)],
)
def test_a_link_in_a_sandboxs_home_leads_the_erasure_nowhere(serve_runtime, tmp_path, folder):
    server = serve_runtime("sandbox", max_warm_processes=0)
    ann = server.user("ann")
    session_id = ann.turn("doomed-prompt").session_id
    planted = server.sandbox_of("ann") / "homes/real" / folder
    wait_for(lambda: not server.workers[0].children())
    outside = planted.rename(tmp_path / "outside")
    planted.symlink_to(outside)
    before = {path: path.read_bytes() for path in holding(outside, "")}
    assert holding(outside, "doomed-prompt")

    delete(ann, session_id)

    with closing(store.connect(f"sqlite:///{server.database}")) as db:
        wait_for(lambda: not db.run("SELECT 1 FROM traces"))
    assert {path: path.read_bytes() for path in holding(outside, "")} == before
