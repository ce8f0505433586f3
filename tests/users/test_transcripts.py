"""What a runtime stores of a session goes with that session, and the user's other sessions go on."""

import sqlite3
from contextlib import closing

import pytest

from tests.sandbox.rig import write
from tests.support import runtimes
from tests.support.client import wait_for
from tests.support.folders import holding
from tests.support.install import require
from tests.support.mock_model import Call, Pause
from tests.support.scripted import script
from tests.support.server import IS_ROOT, ROOT, SANDBOX_SERVERS, SPARE_ACCOUNT
from turnwire.adapters.process.erasure import OwnHome
from turnwire.adapters.registry import GROUP, adapter_class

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
def test_a_file_that_is_sent_again_and_again_cannot_fill_the_disk_with_transcripts(serve_runtime):
    server = serve_runtime("home", max_transcript_bytes_per_user=1_000_000)
    ann, bob = server.user("ann"), server.user("bob")
    prompt = {"text": "Read it", "attachments": [ann.upload("log.txt", b"word " * 60_000)]}
    sessions = []
    while (reply := ann.post("/api/chat/prompt", prompt)).ok and len(sessions) < 6:
        sessions.append(ann.stream(reply.json()).finish().session_id)

    assert (reply.status_code, reply.json()["code"]) == (400, "history_full")
    assert "(max_transcript_bytes_per_user)" in reply.text
    assert bob.turn("Hi").text == "OK"
    for session_id in sessions:
        delete(ann, session_id)
    assert ann.turn("Hi").text == "OK"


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


PLUGIN = """
from tests.support.scripted import Scripted

class Erasing(Scripted):
    def erase_sessions(self, sessions):
        with open("erased", "a") as file:
            print(*sorted(sessions), file=file)
"""


def test_a_plug_in_erases_what_a_deleted_session_noted_and_no_other_uses(serve, database_url, tmp_path):
    write(tmp_path / "erasing.py", PLUGIN)
    write(tmp_path / "erasing-1.dist-info/METADATA", "Name: erasing\nVersion: 1\n")
    write(tmp_path / "erasing-1.dist-info/entry_points.txt", f"[{GROUP}]\nerasing = erasing:Erasing\n")
    agents = {"scripted": {"runtime": "erasing", "trusted": True}}
    env = {"PYTHONPATH": f"{tmp_path}:{ROOT}"}
    ann = serve(database_url=database_url, audience="customers", agents=agents, env=env).user("ann")
    for session_id, noted in {"first": ["a", "b", "shared"], "second": ["c", "shared"]}.items():
        ann.turn(script(*(["open_session", each] for each in noted)), session_id=session_id)

    for session_id in "first", "second":
        delete(ann, session_id)

    assert (tmp_path / "erased").read_text() == "a b\nc shared\n"


UUID, SESSION = "00000000-0000-4000-8000-000000000000", "ses_" + "0" * 26
DATA = ".local/share/opencode"


def plant_database(path):
    with closing(sqlite3.connect(path)) as database, database:
        database.execute("CREATE TABLE session (id, parent_id, share_url)")
        database.execute("CREATE TABLE part (session_id, data)")
        database.execute("INSERT INTO session VALUES (?, NULL, NULL)", [SESSION])


@pytest.mark.sandbox
@pytest.mark.parametrize(
    ("name", "link", "target"),
    [
        ("claude_code", ".claude/projects/p", "."),
        ("opencode", f"{DATA}/opencode.db", "victim.db"),
        ("opencode", f"{DATA}/log", "."),
    ],
)
def test_what_is_planted_in_a_sandboxs_home_leads_the_erasure_nowhere(tmp_path, name, link, target):
    require("bwrap")
    runtime = adapter_class("acp" if name == "opencode" else name)
    settings = {"command": "opencode"} if name == "opencode" else {}
    adapter = runtime(
        runtime.Settings(sandbox=True, sandbox_user=SPARE_ACCOUNT if IS_ROOT else None, **settings)
    )
    home, outside = tmp_path / "home", tmp_path / "outside"
    for file in f"{UUID}.jsonl", "victim.log":
        write(outside / file, SESSION, 0o666)
    plant_database(outside / "victim.db")
    outside.chmod(0o777)
    (home / link).parent.mkdir(parents=True)
    (home / link).symlink_to(outside / target)

    def is_touched(*, sandboxed):
        before = {path: path.read_bytes() for path in outside.iterdir()}
        adapter.erase_in(OwnHome(home, sandboxed, "ann", "tests/1", ()), [UUID, SESSION])
        return {path: path.read_bytes() for path in outside.iterdir()} != before

    assert (is_touched(sandboxed=True), is_touched(sandboxed=False)) == (False, True)
