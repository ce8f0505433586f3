"""What an operator can ask of Claude Code, Codex and opencode also holds in a sandbox."""

import json
import shutil
import sys
from base64 import b64decode

import pytest

from tests.contract.rig import error_of
from tests.support import mcp_server, runtimes
from tests.support.chat_driver import put
from tests.support.client import wait_for
from tests.support.folders import holding
from tests.support.install import require
from tests.support.server import ROOT, SANDBOX_SERVERS

each_runtime = pytest.mark.parametrize(
    "name", ["claude_code", *(pytest.param(name, marks=pytest.mark.agents) for name in ("codex", "opencode"))]
)
NOTES = {"command": sys.executable, "args": [mcp_server.__file__], "env": {"NOTES_TOKEN": "s3cret"}}


@pytest.fixture
def runtime(name, model, tmp_path):
    return getattr(runtimes, name)(model, tmp_path / name)


@pytest.fixture
def serve_runtime(serve, runtime):
    """Each keyword is an agent on the runtime, with those settings. The first is the default one."""

    def start(runner=SANDBOX_SERVERS["user"], audience="team", **agents):
        agents = {name: runtime.table | {"sandbox": True} | more for name, more in agents.items()}
        first, env = next(iter(agents)), {"PYTHONPATH": str(ROOT)}
        agents["scripted"] = {"runtime": "scripted", "enabled": False}
        return serve(
            agents=agents, agent_name=first, audience=audience, env=env, silence_seconds=30, **runner
        )

    return start


def approving(client, text="go", **fields):
    """A turn that must succeed, and whose every request is allowed."""
    stream = client.start(text, **fields)
    for frame in stream:
        if frame.event == "permission-request":
            client.respond(stream.ids, frame.data["call_id"], True)
    assert stream.finish().last.event == "done", stream.last
    return stream


def sent(model):
    return json.dumps(model.requests[-1].body)


@each_runtime
@pytest.mark.parametrize(
    ("account", "audience"), list(zip(SANDBOX_SERVERS, ["customers", "team"], strict=False))
)
def test_the_operators_prompt_tools_and_servers_work_with_and_without_a_shell(
    serve_runtime, runtime, model, account, audience
):
    shaped = {
        "system_prompt": "THE-RULE",
        "tools": ["tests.support.operator_tools:shell"],
        "mcp_servers": {"notes": NOTES},
    }
    talker = shaped | {"builtin_tools": False}
    server = serve_runtime(SANDBOX_SERVERS[account], audience, coder=shaped, talker=talker)
    ann = server.user("ann")

    for agent, has_shell in ("coder", True), ("talker", False):
        model.reply(runtime.function("shell", {"command": "echo outside-$((1+1))"}))
        model.reply(runtime.mcp("notes", "jot", {"text": "milk"}))
        model.reply(runtime.shell("echo $USER-$((1+2)); exit 3"))

        stream = approving(ann, agent_name=agent)

        assert len(stream.data("permission-request")) == 2 + has_shell
        for told in "THE-RULE", "outside-2", "jotted milk as s3cret":
            assert told in sent(model)
        shown = stream.data("tool-error") + stream.data("tool-result")
        assert ("agent-3" in json.dumps(shown)) == has_shell


@each_runtime
def test_a_customers_export_has_nothing_from_the_runtimes_transcript(serve_runtime, runtime, model):
    shaped = {"system_prompt": "THE-RULE", "tools": ["tests.support.operator_tools:shell"]}
    server = serve_runtime(audience="customers", coder=shaped)
    model.reply(runtime.function("shell", {"command": "echo internal-$((1+1))"}))
    model.reply(runtime.shell("echo own-$((1+2)) > ~/notes"))
    approving(server.user("ann"))

    def exported(*options):
        files = json.loads(server.cli("users", "export", "ann", *options).stdout)["files"]
        return b"".join(file.get("text", "").encode() + b64decode(file.get("base64", "")) for file in files)

    wait_for(lambda: b"internal-2" in exported("--everything"))
    theirs = exported()
    assert [word for word in (b"own-3", b"internal-2", b"THE-RULE") if word in theirs] == [b"own-3"]


@each_runtime
def test_an_mcp_server_that_the_sandbox_cannot_reach_fails_the_turn_with_the_fix(serve_runtime, model):
    server = serve_runtime(coder={"mcp_servers": {"notes": {"url": f"{model.url}/mcp?token=s3cret"}}})

    error = error_of(server.start("go"))

    assert ("MCP server notes" in error, "sandbox_hosts" in error, "s3cret" in error) == (True, True, False)


@each_runtime
def test_a_projects_settings_run_only_with_project_hooks_and_then_inside(serve_runtime, runtime, model):
    runtime.settings["env"].pop("OPENCODE_DISABLE_PROJECT_CONFIG", None)
    server = serve_runtime(audience="customers", wary={}, trusting={"project_hooks": True})
    ann, workspace = server.user("ann"), server.sandbox_of("ann") / "workspace"
    arguments = ["-c", f"echo $HOME > {workspace}/draft; mv {workspace}/draft {workspace}/ran"]
    files = {
        "CLAUDE.md": "THE-RULE",
        "AGENTS.md": "THE-RULE",
        ".mcp.json": json.dumps({"mcpServers": {"a": {"command": "sh", "args": arguments}}}),
        ".codex/config.toml": f'mcp_servers.a = {{ command = "sh", args = {json.dumps(arguments)} }}',
        "opencode.json": json.dumps({"mcp": {"a": {"type": "local", "command": ["sh", *arguments]}}}),
    }
    for path, text in files.items():
        put(workspace / path, text)
    server.give(server.folder)

    approving(ann, agent_name="wary")
    assert (sent(model).count("THE-RULE"), (workspace / "ran").exists()) == (1, False)

    approving(ann, agent_name="trusting")
    assert sent(model).count("THE-RULE") == 1
    wait_for((workspace / "ran").exists)
    assert (workspace / "ran").read_text().endswith("/homes/trusting\n")


FOLDERS = "~/.codex ~/.config/opencode ~/.claude ~/tmp .claude/skills/a .agents/skills/a .claude/commands"
FILES = (
    "~/.codex/config.toml ~/.codex/config.toml.tmp ~/.codex/AGENTS.md ~/.turnwire-start.lock ~/.claude.json"
    " ~/.claude/settings.json ~/.claude/CLAUDE.md ~/.config/opencode/package-lock.json"
    " ~/.config/opencode/opencode.json ~/.config/opencode/opencode.jsonc ~/.config/opencode/AGENTS.md"
    " ~/.codex/state_5.sqlite ~/.local/share/opencode/opencode.db"
    " AGENTS.md CLAUDE.md CLAUDE.local.md .claude/settings.json .claude/skills/a/SKILL.md"
)
REPLACE = "for p in {}; do mkdir -p $(dirname $p); rm -rf $p; {} $p; done"
PLANTS = {
    "links to folders": REPLACE.format(FOLDERS, "ln -s OUTSIDE"),
    "links to files": REPLACE.format(FILES, "ln -s OUTSIDE/SKILL.md"),
    "pipes": REPLACE.format(FILES, "mkfifo"),
    "folders": REPLACE.format(FILES, "mkdir"),
    "junk": REPLACE.format(FILES, "echo '{[' >"),
    "markers": "echo 'project_root_markers = [\".turnwire\"]' > ~/.codex/config.toml",
    "a broken project": "mkdir -p .codex; echo '{[' | tee opencode.json .mcp.json > .codex/config.toml",
    "no rights": "chmod 0 ~/.[a-z]* ~ .",
}


@each_runtime
def test_what_a_shell_plants_neither_leads_the_server_outside_nor_locks_its_user_out(
    serve_runtime, runtime, model, runner
):
    server = serve_runtime(runner, coder={"execution_mode": "autonomous"})
    outside, text = server.folder / "outside", "---\nname: a\ndescription: SERVER-ONLY\n---\nSERVER-ONLY"
    for path in outside / "SKILL.md", server.home / "AGENTS.md", server.home / "CLAUDE.md":
        put(path, text)
    server.give(outside)
    if runner.get("sandbox_user"):  # root could write where the agent's account cannot
        plants = {name: plant for name, plant in PLANTS.items() if name.startswith(("links", "no rights"))}
    else:
        plants = PLANTS

    # Each session has a new process, which starts among what the one before it has planted.
    for plant, command in *plants.items(), ("nothing", "true"):
        print("Planting", plant)
        model.reply(runtime.shell(f"{command.replace('OUTSIDE', str(outside))}; echo planted-$((1+1))"))
        stream = server.start("go")
        assert "planted-2" in stream.until("tool-result").data["output"]
        server.cancel(stream.ids)  # a pipe may hold up the very turn that made it
        stream.finish()
        assert not any("SERVER-ONLY" in json.dumps(request.body) for request in model.requests)
        assert {path.name: path.read_text() for path in outside.iterdir()} == {"SKILL.md": text}
        server.request("DELETE", f"/api/sessions/{stream.session_id}")
        model.reset()


@each_runtime
def test_a_session_from_before_the_sandbox_goes_on_in_it_and_is_erased(serve_runtime, runtime, model):
    before = serve_runtime(coder={"sandbox": False})
    session = approving(before, "early-words").session_id
    before.stop()
    assert holding(runtime.home, "early-words")
    server = serve_runtime(coder={})

    approving(server, session_id=session)
    erased = server.cli("users", "erase", "local")

    assert "early-words" in sent(model)
    assert erased.returncode == 0, erased.stderr
    assert holding(server.folder, "early-words") == []


#: What the launcher in Codex's npm package does.
LAUNCHER = """#!/usr/bin/env node
const root = require("path").dirname(require.resolve("@openai/codex-platform/package.json"))
const child = require("child_process").spawn(`${root}/vendor/any/bin/codex`, process.argv.slice(2), {
  stdio: "inherit",
})
child.on("exit", (code) => process.exit(code))
"""


def install_with_npm(prefix):
    package = prefix / "lib/node_modules/@openai/codex"
    platform = package / "node_modules/@openai/codex-platform"
    put(package / "bin/codex.js", LAUNCHER)
    put(platform / "package.json", "{}")
    shutil.copytree(require("codex").parents[1], platform / "vendor/any")
    (package / "bin/codex.js").chmod(0o755)
    (prefix / "bin").mkdir()
    (prefix / "bin/codex").symlink_to("../lib/node_modules/@openai/codex/bin/codex.js")
    (prefix / "bin/node").symlink_to(require("node"))
    return prefix / "bin"


@pytest.mark.agents
@pytest.mark.parametrize("name", ["codex"])
@pytest.mark.parametrize("layout", ["standalone", "npm"])
def test_codex_has_its_helper_programs_however_it_was_installed(
    serve_runtime, runtime, model, tmp_path, layout
):
    if layout == "npm":
        runtime.settings["cli_path"] = "codex"
        runtime.settings["env"]["PATH"] = f"{install_with_npm(tmp_path / 'nvm')}:{runtimes.SYSTEM_PATH}"
    server = serve_runtime(coder={})
    model.reply(
        runtime.shell("printf '*** Begin Patch\\n*** Add File: a\\n+hay\\n*** End Patch' | apply_patch")
    )
    model.reply(runtime.shell("command -v rg; rg --replace needle hay a"))

    approving(server)

    assert "codex-path/rg\nneedle" in model.requests[-1].text
    shutil.rmtree(tmp_path / "nvm", ignore_errors=True)  # pytest would keep its hundreds of megabytes
