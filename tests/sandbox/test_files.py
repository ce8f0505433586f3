"""What a sandbox can read and write."""

import json
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.sandbox.rig import NEST, Shell, box, box_server, script, write
from tests.support.server import IS_ROOT, SANDBOX_SERVERS, SPARE_ACCOUNT
from turnwire.engine.users.keys import digest

ANNOUNCE = """
open("report.txt", "w").write("mine")
call = {"toolCallId": "1", "kind": "edit", "status": "completed", "locations": [{"path": "report.txt"}]}
send(method="session/update", params={"sessionId": SESSION, "update": {"sessionUpdate": "tool_call", **call}})
"""


@pytest.fixture(scope="module", params=SANDBOX_SERVERS)
def team(request, tmp_path_factory):
    """`wide` is shown the folder that holds all of the server's files, and `inner` is shown its `home`."""
    outer = tmp_path_factory.mktemp("files")
    outer.chmod(0o755)
    agents = {
        "wide": {"sandbox_paths": [outer]},
        "inner": {"sandbox_paths": [outer / "server/home/.turnwire"]},
    }
    url = f"sqlite:///{outer}/data/turnwire.db"
    write(outer / "manual.txt", "manual")
    (outer / "data").mkdir(0o700)
    if IS_ROOT and request.param == "user":
        shutil.chown(outer / "data", SPARE_ACCOUNT)
    with box_server(outer / "server", SANDBOX_SERVERS[request.param], agents, database_url=url) as server:
        server.database = outer / "data/turnwire.db"
        server.ann, server.bob = server.user("ann"), server.user("bob")
        Shell(server.bob)("echo secret > diary; echo secret > ~/notes")
        server.bobs = server.sandbox_of("bob")
        server.secrets = [
            server.database,
            Path(f"{server.database}-wal"),
            Path(server.env["TURNWIRE_CONFIG"]),
            server.bobs / "workspace/diary",
            server.bobs / "homes/box/notes",
            write(server.projects / "shop/plan.txt"),
            write(server.home / ".ssh/id"),
            write(server.folder / ".env"),
        ]
        server.give(server.projects)
        yield server


def readable(shell, paths):
    words = shlex.join(map(str, paths))
    found = shell(f'for f in {words}; do head -c1 "$f" 2>/dev/null | wc -c; done').split()
    return [path for path, size in zip(paths, found, strict=True) if size == "1"]


def exported(server, user):
    result = server.cli("users", "export", user)
    assert result.returncode == 0, result.stderr
    return {file["path"]: file.get("text") for file in json.loads(result.stdout)["files"]}


def test_files_last_from_one_sandbox_to_the_next(team):
    own = team.sandbox_of("ann")
    Shell(team.ann)("echo one > a; echo two > ~/b")

    seen = Shell(team.ann)("cat a ~/b; pwd; echo ~").split()

    assert seen == ["one", "two", f"{own}/workspace", f"{own}/homes/box"]
    assert (own / "workspace/a").read_text() == "one\n"


def test_all_but_the_users_folders_and_temporary_space_is_read_only(team):
    mounts = [line.split() for line in Shell(team.ann)("cat /proc/mounts").splitlines()]

    writable = {path for _, path, _, options, *_ in mounts if options.startswith("rw")}

    own = {f"{team.sandbox_of('ann')}/{name}" for name in ("workspace", "homes/box")}
    assert {path for path in writable if not path.startswith("/dev/")} == {"/tmp", "/proc", *own}
    assert "/usr/bin" in {path for _, path, *_ in mounts}


@pytest.mark.parametrize("agent", ["box", "wide", "inner"])
def test_the_files_of_the_server_and_of_other_users_are_hidden_even_in_a_shown_folder(team, agent):
    manual = team.folder.parent / "manual.txt"
    paths = [*team.secrets, manual]

    assert readable(Shell(team.ann, agent_name="plain"), paths) == paths
    assert readable(Shell(team.ann, agent_name=agent), paths) == ([manual] if agent == "wide" else [])


def test_a_database_is_hidden_in_a_folder_that_is_shown_and_open_to_all(serve_box, runner, tmp_path):
    files = [write(tmp_path / "data/manual.txt"), tmp_path / "data/turnwire.db"]
    server = serve_box(runner, {"sandbox_paths": [tmp_path / "data"]}, database_url=f"sqlite:///{files[1]}")
    Shell(server)("true")
    files[1].chmod(0o644)

    assert readable(Shell(server), files) == files[:1]


def test_each_sandbox_has_its_own_temporary_folders(team):
    first, paths = Shell(team.ann), ["/tmp/first-sandbox", "/dev/shm/first-sandbox"]
    first(f"echo secret | tee {shlex.join(paths)}")

    assert readable(first, paths) == paths
    assert readable(Shell(team.ann), paths) == readable(Shell(team.bob), paths) == []
    assert not any(Path(path).exists() for path in paths)


def test_the_workspace_is_read_only_for_just_the_turns_in_plan_mode(team):
    def touch(mode):
        prompt = script(f"touch ~/{mode} {mode}")
        return team.ann.turn(prompt, session_id=shell.session_id, execution_mode=mode).text

    (shell := Shell(team.ann))("true")

    assert touch("plan").count("Read-only file system") == 1
    assert touch("auto_edit").strip() == "."
    assert not (team.sandbox_of("ann") / "workspace/plan").exists()


def test_a_planted_link_leads_neither_a_download_nor_an_export_outside(team):
    eve, url = team.user("eve"), "/api/v1/files/box/report.txt"
    eve.turn(ANNOUNCE)
    assert eve.get(url).text == "mine"

    Shell(eve)(
        f"ln -sf {team.database} report.txt; ln -s {team.bobs}/workspace bob; mkfifo pipe; echo 1 > own"
    )

    assert (team.sandbox_of("eve") / "workspace/bob/diary").exists()
    assert eve.get(url).status_code == 404
    assert exported(team, "eve") == {"own": "1\n"}


def test_a_program_in_the_users_folders_does_not_choose_what_the_sandbox_shows(serve_box, runner, tmp_path):
    own = tmp_path / "home/.turnwire/users" / digest("local")[:32] / "sandbox"
    (tmp_path / "alias").symlink_to(own / "workspace")
    names = "direct", "home", "script", "dotted", "aliased", "searched", "interpreter", "named", "control"
    secrets = {name: write(tmp_path / f"secrets/{name}", mode=0o755) for name in names}
    commands = [
        [own / "workspace/direct"],
        [own / "homes/box/home"],
        ["python3", own / "workspace/script.py"],
        [own / "homes/../workspace/dotted"],
        [tmp_path / "alias/aliased"],
        ["searched"],
        [write(tmp_path / "tools/server", f"#!{own}/workspace/interpreter\n", 0o755)],
        [secrets["control"]],
    ]
    servers = {f"s{n}": {"command": first, "args": [*rest, "-"]} for n, (first, *rest) in enumerate(commands)}
    agent = {"mcp_servers": servers, "env": {"PATH": f"{own}/workspace:/usr/bin:/bin"}}
    agent["sandbox_paths"] = [write(own / "workspace/named")]
    server = serve_box(runner, agent)
    links = "; ".join(f"ln -sf {path} {name}" for name, path in secrets.items())
    assert Shell(server)(f"{links}; mv home ~; mv script script.py") == ""

    assert readable(Shell(server), list(secrets.values())) == [secrets["control"]]


@pytest.mark.skipif(not IS_ROOT, reason="only root has a sandbox_user")
def test_a_workspace_of_roots_is_handed_over_without_what_its_links_lead_to(serve_box, tmp_path):
    server = serve_box(SANDBOX_SERVERS["root"])
    workspace, outside = server.sandbox_of() / "workspace", write(tmp_path / "outside/file")
    write(workspace / "old/notes", "old\n", 0o600)
    (workspace / "folder").symlink_to(outside.parent)
    (workspace / "hard").hardlink_to(outside)
    subprocess.run([sys.executable, "-c", NEST], cwd=workspace, check=True)

    try:
        assert Shell(server)("echo new >> old/notes; cat old/notes; rm -r d folder") == "old\nnew"
    finally:
        subprocess.run(["/bin/rm", "-rf", workspace / "d"], check=True)  # pytest could not
    assert outside.owner() == outside.parent.owner() == "root"


def test_an_agent_that_closes_its_folders_does_not_lock_its_user_out(team):
    dan = team.user("dan")
    Shell(dan)("mkdir inner; echo kept | tee inner/file > shut; chmod 0 shut inner ~ .")

    assert Shell(dan)("touch new ~/new; ls").split() == ["inner", "new", "shut"]
    Shell(dan)("chmod 0 .")
    files = exported(team, "dan")
    assert (files.keys(), files["inner/file"]) == ({"inner/file", "new", "shut"}, "kept\n")


@pytest.mark.parametrize("agents", [("box", "plain", "box"), ("plain", "box", "plain")])
def test_an_agent_without_a_sandbox_never_works_in_a_sandboxs_workspace(team, agents):
    places = {"box": team.sandbox_of("ann") / "workspace", "plain": team.projects / "default"}
    session_id = None

    for agent in agents:
        stream = team.ann.turn("say(os.getcwd())", agent_name=agent, session_id=session_id)
        session_id = stream.session_id
        assert stream.text == str(places[agent])


def test_a_sandboxs_workspace_is_still_known_once_the_servers_home_has_another_path(
    serve_box, model, tmp_path
):
    server = serve_box(agents={"plain": box(model, sandbox=False)})
    session_id = server.turn(script("touch planted")).session_id
    (tmp_path / "moved").symlink_to(server.database.parent)
    server.configure(home=tmp_path / "moved")

    stream = server.restart().turn("say(os.getcwd())", agent_name="plain", session_id=session_id)

    assert stream.text == str(server.projects / "default")


def test_agent_id_picks_no_folder_for_a_sandbox(team):
    assert Shell(team.ann, agent_name="plain", agent_id="shop")("cat plan.txt") == "secret"
    assert Shell(team.ann, agent_id="shop")("pwd") == str(team.sandbox_of("ann") / "workspace")
    Shell(team.ann, agent_id="new")("true")
    assert not (team.projects / "new").exists()


def test_customers_get_a_sandboxed_shell_without_trusted(serve_box, runner):
    server = serve_box(runner, agents={"scripted": {"runtime": "demo"}}, audience="customers")
    ann, bob = server.user("ann"), server.user("bob")

    assert Shell(ann)("echo mine > file; ls") == "file"
    assert Shell(bob)("ls") == ""


def test_a_customers_other_agents_have_another_workspace_and_an_export_has_both(serve_box, model):
    agents = {"scripted": {"runtime": "demo"}, "plain": box(model, sandbox=False, trusted=True)}
    server = serve_box(agents=agents, audience="customers")
    ann = server.user("ann")
    Shell(ann)("echo inside > file")

    assert Shell(ann, agent_name="plain")("ls; echo outside > file") == ""
    assert json.loads(server.cli("users", "export", "ann").stdout)["files"] == [
        {"path": "file", "size": 8, "text": "outside\n"},
        {"path": "file", "size": 7, "sandbox": True, "text": "inside\n"},
    ]
    assert server.sandbox_of("ann").parent.stat().st_mode & 0o077 == 0
