"""What a sandbox's processes can reach and use up, and how they end."""

import json
import shlex
import socket
import subprocess
from pathlib import Path

import psutil
import pytest

from tests.sandbox.rig import KEY, NEST, Shell, box_server, failure, processes_in, script
from tests.support.chat_driver import STUBBORN, stubborn_processes
from tests.support.client import wait_for
from tests.support.server import FLASK, SANDBOX_SERVERS, alive

SECRET = "a-secret-of-the-servers"
SMALL = {"sandbox_processes": 20, "sandbox_memory_bytes": "128MiB"}
SMALL |= {"sandbox_file_bytes": "2MiB", "sandbox_tmp_bytes": "3MiB"}
FILL = """
started = 0
try:
    while started < 40:
        subprocess.Popen(["sleep", "300"])
        started += 1
except OSError:
    pass
say(str(started))
"""
SAVE_ON_SIGTERM = """
def save(*_):
    time.sleep(0.05)
    open("saved", "w").close()
    os._exit(0)
signal.signal(signal.SIGTERM, save)
"""


@pytest.fixture(scope="module", params=SANDBOX_SERVERS)
def team(request, tmp_path_factory):
    agents = {"small": SMALL, "plain": {"sandbox": False, "pass_env": ["SHOP_PASSWORD"]}}
    folder, runner = tmp_path_factory.mktemp("processes"), SANDBOX_SERVERS[request.param]
    with box_server(folder, runner, agents, env={"SHOP_PASSWORD": SECRET}) as server:
        server.ann = server.user("ann")
        yield server


def python(source):
    return f"python3 -c {shlex.quote(source)}"


def test_neither_the_servers_variables_nor_the_key_are_anywhere_inside(team):
    # The pattern does not match itself, though it is on a command line.
    patterns = " ".join(f"-e '[{secret[0]}]{secret[1:]}'" for secret in (KEY, SECRET))
    own = f"grep -aoh {patterns} /proc/self/environ"
    everywhere = f"grep -raohs {patterns} /proc/*/environ /proc/*/cmdline /etc /run /tmp /dev/shm ~ ."

    assert set(Shell(team.ann, agent_name="plain")(own).split()) == {KEY, SECRET}
    assert Shell(team.ann)(everywhere) == ""
    assert "TURNWIRE_CONFIG" not in Shell(team.ann)("cat /proc/[0-9]*/environ")


def test_a_sandbox_sees_only_its_own_processes(team):
    Shell(team.ann)("sleep 301 >/dev/null 2>&1 &")
    look = f"cat /proc/[0-9]*/comm; test -e /proc/{team.process.pid} && echo server"

    outside, inside = Shell(team.ann, agent_name="plain")(look), Shell(team.ann)(look)

    assert "sleep" in outside and "server" in outside
    assert "sleep" not in inside and "server" not in inside


def test_the_machines_ports_and_unix_sockets_are_out_of_reach(team):
    path, abstract = str(team.folder / "s"), f"\0{team.folder}"
    addresses = [(socket.AF_INET.value, ("127.0.0.1", team.port))]
    addresses += [(socket.AF_UNIX.value, name) for name in (path, abstract)]
    dial = python(
        f"import socket\nfor kind, to in {addresses}: print(socket.socket(kind).connect_ex(to) == 0)"
    )
    with socket.socket(socket.AF_UNIX) as by_path, socket.socket(socket.AF_UNIX) as by_name:
        for listener, name in (by_path, path), (by_name, abstract):
            listener.bind(name)
            listener.listen()
        Path(path).chmod(0o777)

        assert Shell(team.ann, agent_name="plain")(dial).split() == ["True"] * 3
        assert Shell(team.ann)(dial).split() == ["False"] * 3


def test_the_agent_holds_only_its_three_pipes_and_its_init_no_file_or_socket(team):
    held = "say(subprocess.getoutput(f'readlink /proc/{os.getpid()}/fd/[012] /proc/1/fd/*'))"
    numbers = "say(str([n for n in range(1024) if os.path.exists(f'/proc/self/fd/{n}')]))"

    assert team.ann.turn(numbers).text == "[0, 1, 2]"
    assert {line.partition(":")[0] for line in team.ann.turn(held).text.split()} <= {"pipe", "anon_inode"}


def test_a_sandbox_has_no_privileges_and_can_gain_none(team):
    shell, nest = Shell(team.ann), "unshare --user true 2>/dev/null && echo nested"
    status = dict(line.split(":", 1) for line in shell("cat /proc/self/status").splitlines())
    ids = {n for each in processes_in(team.sandbox_of("ann") / "workspace") for n in each.info["uids"]}

    assert {int(value, 16) for name, value in status.items() if name.startswith("Cap")} == {0}
    assert int(status["NoNewPrivs"]) == 1
    assert (Shell(team.ann, agent_name="plain")(nest), shell(nest)) == ("nested", "")
    assert ids and 0 not in ids


def test_each_sandbox_has_its_own_limit_on_processes(team):
    first, second, usual = (team.ann.turn(FILL, agent_name=name).text for name in ("small", "small", "box"))

    assert 15 <= int(first) == int(second) < 20
    assert usual == "40"


@pytest.mark.parametrize(
    "command",
    [
        python("bytearray(200 * 2**20)"),
        "head -c 2500K /dev/zero > large",
        "cd /tmp; head -c 2M /dev/zero > a && head -c 2M /dev/zero > b",
        "cd /dev/shm; head -c 2M /dev/zero > a && head -c 2M /dev/zero > b",
        "ulimit -d 200000",
    ],
    ids=["memory", "file", "tmp", "shm", "raising"],
)
def test_what_fits_the_usual_limits_fails_under_smaller_ones(team, command):
    attempt = f"exec 2>/dev/null; {command} && echo fits"

    assert [Shell(team.ann, agent_name=name)(attempt) for name in ("box", "small")] == ["fits", ""]


def test_the_init_has_the_limits_too_since_a_debugger_could_make_it_run_anything(team):
    shell = Shell(team.ann, agent_name="small")

    assert shell("cat /proc/1/limits") == shell("cat /proc/self/limits")


def test_no_folder_in_memory_is_writable_without_a_limit(team):
    folders = "/ /dev /etc /run /run/turnwire .. /tmp /dev/shm"

    written = Shell(team.ann)(f"for f in {folders}; do touch $f/new 2>/dev/null && echo $f; done").split()

    # The tests' own folders are in /tmp, so the one above the workspace is part of the sandbox's /tmp.
    assert set(written) - ({".."} if team.folder.is_relative_to("/tmp") else set()) == {"/tmp", "/dev/shm"}


def test_stop_lets_the_agent_save_and_ends_its_daemons(team):
    sam, workspace = team.user("sam"), team.sandbox_of("sam") / "workspace"
    stream = sam.start(SAVE_ON_SIGTERM + script(STUBBORN))
    daemons = stubborn_processes(workspace)

    sam.cancel(stream.ids)
    stream.finish()

    assert (workspace / "saved").exists()
    wait_for(lambda: not any(map(alive, daemons)) and not processes_in(workspace), 5)


@pytest.mark.parametrize(
    ("prompt", "how"),
    [("os.kill(os.getpid(), 9)", "was ended by signal 9"), ("os._exit(3)", "exited with status 3")],
)
def test_the_way_that_an_agent_ended_is_reported(team, prompt, how):
    assert how in failure(team.ann.start(prompt))


def test_erase_ends_a_users_processes_and_removes_any_folder_that_they_can_make(team):
    eve, folder = team.user("eve"), team.sandbox_of("eve").parent
    (shell := Shell(eve))(f"{python(NEST)}; mkdir -p ~/shut/in kept; echo 1 > kept/file; chmod 500 kept")
    try:
        shell(f"chmod 0 ~/shut/in ~/shut ~; ln -s {team.home} out; ({STUBBORN}) >/dev/null 2>&1 &")
        daemons = stubborn_processes(folder / "sandbox/workspace")

        exported, erased = team.cli("users", "export", "eve"), team.cli("users", "erase", "eve")

        assert (exported.returncode, erased.returncode) == (0, 0), exported.stderr + erased.stderr
        files = {Path(file["path"]).name: file["text"] for file in json.loads(exported.stdout)["files"]}
        assert (files["deep"], files["file"]) == ("down", "1\n")
        assert not folder.exists() and not any(map(alive, daemons))
        assert team.database.exists()
    finally:
        subprocess.run(["/bin/rm", "-rf", folder / "sandbox/workspace/d"], check=True)  # pytest could not


def test_a_killed_worker_leaves_no_process(serve_box, runner):
    server = serve_box(runner)
    with server.start(script(STUBBORN)):
        stubborn_processes(server.sandbox_of() / "workspace")
        everything = server.process.children(recursive=True)

        server.kill()

    wait_for(lambda: not any(map(alive, everything)), 5)


def test_a_warm_process_outlives_the_thread_of_its_turn(serve_box, runner):
    server = serve_box(runner, command=FLASK)
    (shell := Shell(server))("echo warm > /tmp/mark")

    assert [shell("cat /tmp/mark") for _ in range(3)] == ["warm"] * 3


@pytest.mark.parametrize("options", [{}, {"command": FLASK}], ids=["greenlets", "threads"])
def test_many_sandboxes_leave_nothing_behind(serve_box, tmp_path, options):
    def held():
        files = [*temporary.iterdir(), *server.sandbox_of().glob("homes/*")]
        return worker.num_fds(), worker.num_threads(), len(worker.children()), len(files)

    def use():
        assert server.turn("say('hello')").text == "hello"
        assert "status 3" in failure(server.start("os._exit(3)"))
        with server.start("say('busy'); time.sleep(300)") as stream:
            stream.until("text-delta")
            server.post("/api/chat/abort", {"stream_id": stream.ids["stream_id"], "cancel": True})
            stream.finish()

    (temporary := tmp_path / "t").mkdir()
    agent, env = {"tools": ["os.path:basename"]}, {"TMPDIR": str(temporary)}
    server = serve_box(agent=agent, env=env, max_warm_processes=0, **options)
    [worker] = server.workers or [psutil.Process(server.process.pid)]
    use()
    before = held()

    for _ in range(4):
        use()

    # A pool may have grown by a connection or a thread, but a leak would be twelve of a kind.
    wait_for(lambda: all(now <= then + 4 for now, then in zip(held(), before, strict=True)), 10)
    wait_for(lambda: not worker.children() and not list(temporary.glob("turnwire-*")), 10)
