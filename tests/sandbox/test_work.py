"""Ordinary work needs no setting up, and a limit that ends the agent is named."""

import pytest

from tests.contract.rig import error_of
from tests.sandbox.rig import KEY, Shell, script
from tests.support.server import ROOT


def test_git_commits_and_a_server_in_the_sandbox_answers_under_each_of_its_names(serve_box):
    shell = Shell(serve_box())
    shell("git init -q && echo hello > a && git add a && git commit -qm first")
    fetch = "curl -s --retry 20 --retry-delay 1 --retry-connrefused http://$host:8000/a"
    serve = "python3 -m http.server > /dev/null 2>&1"

    fetched = shell(f"{serve} & for host in localhost 0.0.0.0 sandbox; do {fetch}; done")

    assert (shell("git log --format=%an:%s"), fetched.split()) == ("agent:first", ["hello"] * 3)


def test_the_agent_can_change_what_an_operators_function_has_written(serve_box, runner):
    agent = {"tools": ["tests.support.operator_tools:write"], "execution_mode": "autonomous"}
    server = serve_box(runner, agent, env={"PYTHONPATH": str(ROOT)})
    write = "Mcp().call('write', path=os.getcwd() + '/reports/a', content='one ')"

    stream = server.turn(f"{write}\n{script('echo two >> reports/a; cat reports/a; rm -r reports')}")

    assert stream.text.split() == ["one", "two", "."]


def test_a_variable_is_withheld_for_holding_the_key_but_not_for_equalling_another_header(serve_box):
    env = {"ANTHROPIC_CUSTOM_HEADERS": "x-stage: production", "NODE_ENV": "production", "URL": f"a?b={KEY}"}

    assert Shell(serve_box(agent={"env": env}))("echo $NODE_ENV-$URL") == "production-"


@pytest.mark.parametrize(
    ("prompt", "setting"),
    [
        ("signal.signal(25, signal.SIG_DFL); open('a', 'wb').write(bytes(2**21))", "sandbox_file_bytes"),
        ("bytearray(2**30)", "sandbox_memory_bytes"),
        ("while True: subprocess.Popen(['sleep', '300'])", "sandbox_processes"),
    ],
)
def test_a_limit_that_ends_the_agent_is_named(serve_box, prompt, setting):
    limits = {"sandbox_file_bytes": "1MiB", "sandbox_memory_bytes": "256MiB", "sandbox_processes": 16}

    assert setting in error_of(serve_box(agent=limits).start(prompt))
