"""Sets each real runtime up in a scratch folder, with nothing of ours inherited and only the mock to call.

Each function takes a `MockModel` and a folder of its own, and returns a `Runtime`.
"""

import json
import subprocess
from collections.abc import Callable
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

import psutil

from tests.support.client import Client, wait_for
from tests.support.install import require
from tests.support.mock_model import Call
from tests.support.ports import free_port

GATEWAY_TOKEN = "dummy-gateway-token"
SYSTEM_PATH = "/usr/local/bin:/usr/bin:/bin"


@dataclass
class Runtime:
    name: str
    #: The agent's settings, without the `runtime` key.
    settings: dict
    #: The runtime's HOME, where it keeps its sessions.
    home: Path
    #: The model's call that makes this runtime run a shell command.
    shell: Callable[[str], Call]
    #: The model's call that makes it write (path, content), if it has a tool for that.
    write: Callable[[Path, str], Call] | None = None
    #: The model's call of one of the operator's functions, by (name, arguments).
    function: Callable[[str, dict], Call] = Call
    #: The model's call of an MCP server's tool, by (server, tool, arguments).
    mcp: Callable[[str, str, dict], Call] | None = None
    #: What the server's own environment needs for this agent.
    server_env: dict = field(default_factory=dict)
    gateway: "Gateway | None" = None

    @property
    def table(self):
        """The whole `[agents.NAME]` table."""
        return {"runtime": self.name, **self.settings}


def claude_code(model, folder):
    home, env = _scratch(folder)
    env |= {
        "ANTHROPIC_BASE_URL": model.url,
        "ANTHROPIC_API_KEY": "dummy",
        "CLAUDE_CODE_MAX_RETRIES": "0",
        "CLAUDE_CODE_DISABLE_NONESSENTIAL_TRAFFIC": "1",
        "DISABLE_AUTOUPDATER": "1",
        "DISABLE_TELEMETRY": "1",
        "DISABLE_ERROR_REPORTING": "1",
    }
    return Runtime(
        "claude_code",
        {"cli_path": str(require("claude")), "env": env},
        home,
        shell=lambda command: Call("Bash", {"command": command}),
        write=lambda path, content: Call("Write", {"file_path": str(path), "content": content}),
        function=lambda name, arguments: Call(f"mcp__turnwire__{name}", arguments),
        mcp=lambda server, tool, arguments: Call(f"mcp__{server}__{tool}", arguments),
    )


CODEX_CONFIG = """
model = "gpt-5.5"
model_provider = "mock"
check_for_update_on_startup = false
web_search = "disabled"
# A sandbox that is killed leaves its mount points, such as an empty .git, wherever it could write.
sandbox_workspace_write.exclude_slash_tmp = true
analytics.enabled = false
feedback.enabled = false
otel = {{ exporter = "none", metrics_exporter = "none" }}
features = {{ plugins = false, apps = false, unbounded_connection_retries = false }}

[model_providers.mock]
name = "mock"
base_url = "{url}/v1"
wire_api = "responses"
env_key = "MOCK_API_KEY"
request_max_retries = 0
stream_max_retries = {retries}
"""


def codex(model, folder, retries=0):
    home, env = _scratch(folder)
    _write(home / ".codex/config.toml", CODEX_CONFIG.format(url=model.url, retries=retries))

    def write(path, content):
        lines = "".join(f"+{line}\n" for line in content.splitlines())
        patch = f"*** Begin Patch\n*** Add File: {path}\n{lines}*** End Patch"
        return Call("exec_command", {"cmd": f"apply_patch <<'EOF'\n{patch}\nEOF\n"})

    return Runtime(
        "codex",
        {"cli_path": str(require("codex")), "env": env | {"MOCK_API_KEY": "dummy"}},
        home,
        shell=lambda command: Call("exec_command", {"cmd": command, "login": False}),
        write=write,
        function=lambda name, arguments: Call(f"turnwire.{name}", arguments),
        mcp=lambda server, tool, arguments: Call(f"mcp_{server}.{tool}", arguments),
    )


def opencode(model, folder):
    home, env = _scratch(folder)
    modalities = {"input": ["text", "image", "pdf"], "output": ["text"]}
    provider = {
        "npm": "@ai-sdk/openai-compatible",
        "options": {"baseURL": f"{model.url}/v1", "apiKey": "dummy"},
        "models": {"m1": {"limit": {"context": 128000, "output": 4096}, "modalities": modalities}},
    }
    config = {
        "model": "mock/m1",
        "small_model": "mock/m1",
        "enabled_providers": ["mock"],
        "provider": {"mock": provider},
        "permission": {"bash": "ask", "edit": "ask", "webfetch": "deny"},
        "share": "disabled",
        **dict.fromkeys(["autoupdate", "snapshot", "lsp", "formatter"], False),
    }
    _write(home / ".config/opencode/opencode.json", json.dumps(config))
    # opencode installs its plug-in package at every start, unless the lock file says that it is there.
    locked = {"packages": {"": {"dependencies": {"@opencode-ai/plugin": "*"}}}}
    _write(home / ".config/opencode/package-lock.json", json.dumps(locked))
    (home / ".config/opencode/node_modules").mkdir(exist_ok=True)
    _write(home / ".npmrc", "offline=true\n")
    # Reading its catalogue of models, optimising code and collecting garbage on several threads would take
    # half the CPU time of a process that lives for one test.
    _write(home / "no-models.json", "{}")
    env["OPENCODE_MODELS_PATH"] = str(home / "no-models.json")
    env |= {"BUN_JSC_useFTLJIT": "0", "BUN_JSC_numberOfGCMarkers": "1", "BUN_JSC_useConcurrentGC": "0"}
    switches = (
        "AUTOUPDATE MODELS_FETCH DEFAULT_PLUGINS LSP_DOWNLOAD CLAUDE_CODE EXTERNAL_SKILLS PROJECT_CONFIG"
    )
    env |= {f"OPENCODE_DISABLE_{switch}": "1" for switch in switches.split()}
    env |= {"OPENCODE_SERVER_PASSWORD": "dummy", "OPENCODE_PURE": "1"}
    return Runtime(
        "acp",
        {"command": [str(require("opencode")), "acp", "--hostname", "127.0.0.1"], "env": env},
        home,
        shell=lambda command: Call("bash", {"command": command, "description": "Run it"}),
        write=lambda path, content: Call("write", {"filePath": str(path), "content": content}),
        function=lambda name, arguments: Call(f"turnwire_{name}", arguments),
        mcp=lambda server, tool, arguments: Call(f"{server}_{tool}", arguments),
    )


def configure_opencode(runtime, **settings):
    path = runtime.home / ".config/opencode/opencode.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | settings))


def openai(model, folder):
    """Its tools are importable in a server that is given `server_env`."""
    settings = {
        "base_url": f"{model.url}/v1",
        "model": "mock-model",
        "api_key_env": "MOCK_API_KEY",
        "tools": ["tests.support.operator_tools:shell", "tests.support.operator_tools:write"],
    }
    return Runtime(
        "openai",
        settings,
        folder,
        shell=lambda command: Call("shell", {"command": command}),
        write=lambda path, content: Call("write", {"path": str(path), "content": content}),
        server_env={"MOCK_API_KEY": "dummy", "PYTHONPATH": str(Path(__file__).resolve().parents[2])},
    )


@contextmanager
def openclaw(model, folder, agents=("main", "research")):
    """A running gateway. It takes up to a minute: share it."""
    script, node = require("openclaw"), require("node")
    home, env = _scratch(folder)
    env |= {"PATH": f"{node.parent}:{SYSTEM_PATH}", "OPENCLAW_GATEWAY_TOKEN": GATEWAY_TOKEN}
    switches = "DISABLE_BONJOUR SKIP_CHANNELS NO_AUTO_UPDATE NO_RESPAWN OFFLINE"
    env |= {f"OPENCLAW_{switch}": "1" for switch in switches.split()}
    env |= {"OPENCLAW_EXEC_SHELL_SNAPSHOT": "0", "DO_NOT_TRACK": "1"}
    env["NODE_OPTIONS"] = "--max-semi-space-size=128"  # less garbage collection in each turn
    port = free_port()
    _write(home / ".openclaw/openclaw.json", json.dumps(_gateway_config(model, folder, port, agents)))

    gateway = Gateway([node, script, "gateway", "run"], env, port, folder / "gateway.log")
    try:
        gateway.launch()
        yield Runtime(
            "openclaw",
            {"url": f"http://127.0.0.1:{port}/v1/chat/completions", "token": GATEWAY_TOKEN},
            home,
            shell=lambda command: Call("exec", {"command": command}),
            gateway=gateway,
        )
    finally:
        gateway.kill()


class Gateway:
    def __init__(self, command, env, port, log):
        self._command, self._env, self._port, self._log = command, env, port, log

    def launch(self):
        with self._log.open("ab") as log:
            pipes = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
            # The gateway exits if one of its threads takes 5 s to start. Linux shares the CPU between
            # sessions first, so in a session of its own it is not starved by the tests that run beside it.
            place = {"env": self._env, "cwd": self._env["HOME"], "start_new_session": True}
            self._process = psutil.Popen(self._command, **place, **pipes)
        wait_for(self._ready, 180, "the gateway to start")

    def kill(self):
        with suppress(psutil.NoSuchProcess):
            for process in [self._process, *self._process.children(recursive=True)]:
                with suppress(psutil.NoSuchProcess):
                    process.kill()
        self._process.communicate()

    def _ready(self):
        assert self._process.poll() is None, f"the gateway exited:\n{self._log.read_text()[-2000:]}"
        with suppress(OSError):
            return Client(f"http://127.0.0.1:{self._port}").get("/readyz", timeout=5).ok


def _gateway_config(model, folder, port, agents):
    limits = {"contextWindow": 2_000_000, "maxTokens": 4096}
    provider = {
        "baseUrl": f"{model.url}/v1",
        "apiKey": "dummy",
        "api": "openai-completions",
        "models": [{"id": "m1", "name": "m1", "input": ["text", "image"], **limits}],
    }
    off = {"enabled": False}
    return {
        "gateway": {
            "mode": "local",
            "bind": "loopback",
            "port": port,
            "auth": {"mode": "token"},
            "controlUi": off,
            "http": {"endpoints": {"chatCompletions": {"enabled": True}}},
        },
        "models": {"mode": "replace", "catalogRefresh": off, "providers": {"mock": provider}},
        "agents": {
            "defaults": {
                "model": {"primary": "mock/m1"},
                "skipBootstrap": True,
                "heartbeat": {"every": "0m"},
            },
            "ownership": "explicit",
            "entries": {name: {"workspace": str(folder / name)} for name in agents},
        },
        "update": {"checkOnStart": False},
        "discovery": {"mdns": {"mode": "off"}},
        "logging": {"file": str(folder / "gateway.jsonl")},
        **dict.fromkeys(["telemetry", "plugins", "cron"], off),
    }


def _scratch(folder):
    # Codex drops its helper programs when its home is under TMPDIR, so the two are siblings.
    home, temporary = folder / "home", folder / "tmp"
    for path in (home, temporary):
        path.mkdir(parents=True, exist_ok=True)
    return home, {"PATH": SYSTEM_PATH, "HOME": str(home), "TMPDIR": str(temporary), "LANG": "C.UTF-8"}


def _write(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
