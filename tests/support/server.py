"""A real Turnwire on a loopback socket, in a scratch folder, with an environment built from nothing."""

import hashlib
import json
import os
import signal
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import psutil
import requests

from tests.support import forkserver
from tests.support.client import Client, wait_for
from tests.support.install import TOOLS
from tests.support.ports import free_port
from tests.support.runtimes import SYSTEM_PATH

ROOT = Path(__file__).resolve().parents[2]
BIN = Path(sys.executable).parent
IS_ROOT = os.geteuid() == 0
SPARE_ACCOUNT = "nobody"
#: The server's settings for a sandbox, by who runs it. Only root can try both.
SANDBOX_SERVERS = {"user": {"ordinary": True}} | (
    {"root": {"sandbox_user": SPARE_ACCOUNT}} if IS_ROOT else {}
)

GUNICORN = [BIN / "gunicorn", "-c", ROOT / "deploy/gunicorn.conf.py", "--pythonpath", ROOT, "wsgi:app"]
SERVE = [BIN / "turnwire", "serve"]
FLASK = [BIN / "flask", "--app", ROOT / "wsgi.py", "run", "--port", "{port}"]


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{json.dumps(key)} = {toml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(toml, value))}]"
    return json.dumps(value, default=str, ensure_ascii=False)


class Server(Client):
    """Also a client of itself. `settings` go in its TOML file; servers with one `folder` share a database.

    Its default agent is `scripted`. The built-in real ones lead nowhere until a test configures them.

    To save time, the server and its commands are forked from an interpreter that has done its imports. With
    `fresh`, the server starts in a new interpreter, as a user's would. `release` is a folder with the
    Turnwire to run in place of the working tree. With `ordinary`, it never runs as root.
    """

    health_path = "/health"

    def __init__(
        self,
        folder,
        *,
        command=GUNICORN,
        fresh=False,
        release=None,
        env=None,
        prefix="",
        ordinary=False,
        **settings,
    ):
        self.port = free_port()
        super().__init__(f"http://127.0.0.1:{self.port}{prefix}")
        self.folder = folder
        self.home = folder / "home"
        self.projects = self.home / "xo-projects"
        self.database = self.home / ".turnwire/turnwire.db"
        self.command = command
        self.process = None
        self._fresh = fresh
        self._release = release
        self._account = SPARE_ACCOUNT if ordinary and IS_ROOT else None
        self._log = folder / f"server-{self.port}.log"
        self._config = folder / f"turnwire-{self.port}.toml"
        self._dead_end = socket.socket()  # bound but not listening: a port that is ours, and refuses
        self._dead_end.bind(("127.0.0.1", 0))
        self.settings = {
            "agent_name": "scripted",
            "ai_provider": "scripted",
            "openclaw_api_url": f"http://127.0.0.1:{self._dead_end.getsockname()[1]}/v1/chat/completions",
            "claude_cli_path": folder / "no-claude",
            "codex_cli_path": folder / "no-codex",
            "drain_seconds": 2,
            **settings,
            "agents": {"scripted": {"runtime": "scripted"}, **settings.get("agents", {})},
        }
        self.home.mkdir(parents=True, exist_ok=True)
        self.env = {
            "PATH": SYSTEM_PATH,
            "HOME": str(self.home),
            "LANG": "C.UTF-8",
            "PORT": str(self.port),
            **({"TURNWIRE_PORT": str(self.port)} if settings.get("audience") == "customers" else {}),
            "TURNWIRE_CONFIG": str(self._config),
            **(env or {}),
        }
        paths = [release, self.env.get("PYTHONPATH"), _install_scripted(folder / "plugins")]
        self.env["PYTHONPATH"] = os.pathsep.join(str(path) for path in paths if path)
        self.configure()

    def __enter__(self):
        try:
            return self.launch()
        except BaseException:
            self.close()
            raise

    def __exit__(self, *error):
        self.close()

    def configure(self, **settings):
        self.settings |= settings
        self._config.write_text("".join(f"{name} = {toml(value)}\n" for name, value in self.settings.items()))

    def launch(self):
        command = [str(part).replace("{port}", str(self.port)) for part in self.command]
        if self._fresh:
            with self._log.open("ab") as log:
                pipes = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
                self.process = psutil.Popen(command, env=self.env, cwd=self.folder, **pipes)
        else:
            files = [os.devnull, self._log, self._log]
            self.process = forkserver.Forked(command, files=files, **self._place())
        wait_for(self._healthy, 90, "the server to start")
        return self

    def stop(self, how=signal.SIGTERM):
        self.process.send_signal(how)
        self.wait()

    def wait(self, seconds=60):
        wait_for(lambda: self.process.poll() is not None, seconds, "the server to exit")

    def kill(self):
        """`kill -9` of the master and its workers. Their agent processes are left, as they would be."""
        doomed = [self.process, *self.workers]
        for process in doomed:
            process.kill()
        self.wait()
        wait_for(lambda: not any(map(alive, doomed)))

    def restart(self):
        self.stop()
        return self.launch()

    def close(self):
        self._dead_end.close()
        if self.process and self.process.poll() is None:
            for process in [self.process, *self.process.children(recursive=True)]:
                with suppress(psutil.NoSuchProcess):
                    process.kill()
            self.wait()
        print(self.log[-6000:])  # pytest shows it if the test failed

    @property
    def workers(self):
        return self.process.children()

    @property
    def log(self):
        return self._log.read_text(errors="replace") if self._log.exists() else ""

    def run(self, script, *arguments, input=""):
        """Run a Python script to its end, with this server's settings."""
        return forkserver.run([script, *arguments], input=input, **self._place())

    def cap_memory(self, spare):
        """Every thread reserves a stack, so do this after a first request has started them."""
        [worker] = self.workers
        limit = worker.memory_info().data + spare
        worker.rlimit(psutil.RLIMIT_DATA, (limit, limit))

    def sandbox_of(self, user="local"):
        """The folder with the workspace and the homes of a user's sandboxes."""
        return self.home / ".turnwire/users" / hashlib.sha256(user.encode()).hexdigest()[:32] / "sandbox"

    def give(self, folder):
        """Leave files that a test has made as root to the account that the agents run as."""
        if account := self._account or self.settings.get("sandbox_user"):
            subprocess.run(["/bin/chown", "-Rf", f"{account}:", folder], check=False)

    def cli(self, *arguments, input=""):
        return self.run(BIN / "turnwire", *arguments, input=input)

    def user(self, name, *flags):
        """A client with a new key. The first one ends local mode."""
        created = self.cli("keys", "create", name, *(flags or ["--rpm", "0"]))
        assert created.returncode == 0, created.stderr
        return Client(self.url, created.stdout.strip())

    def routes(self):
        """Each method and rule of the URL map that `wsgi.py` has with these settings, but for OPTIONS."""
        listed = self.run(BIN / "flask", "--app", ROOT / "wsgi.py", "routes", "--all-methods")
        assert listed.returncode == 0, listed.stderr
        rows = (line.replace(",", " ").split() for line in listed.stdout.splitlines()[2:])
        return [(method, rule) for _, *methods, rule in rows for method in methods if method != "OPTIONS"]

    def _place(self):
        place = {"env": self.env, "cwd": self.folder, "release": self._release}
        if not self._account:
            return place
        self.give(self.folder)
        homes = [table.get("env", {}).get("HOME") for table in self.settings["agents"].values()]
        needed = [self.folder, ROOT, TOOLS, sys.prefix, sys.base_prefix, *filter(None, homes)]
        return place | {"user": (self._account, needed)}

    def _healthy(self):
        assert self.process.poll() is None, f"the server exited:\n{self.log}"
        with suppress(requests.RequestException):
            return self.get(self.health_path, timeout=5).ok


def alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def _install_scripted(folder):
    """As a third party's package would: a module, and an entry point that names it."""
    metadata = folder / "scripted-0.dist-info"
    if not metadata.exists():
        metadata.mkdir(parents=True)
        (metadata / "METADATA").write_text("Metadata-Version: 2.1\nName: scripted\nVersion: 0\n")
        (metadata / "entry_points.txt").write_text("[turnwire.adapters]\nscripted = scripted:Scripted\n")
        (folder / "scripted.py").symlink_to(ROOT / "tests/support/scripted.py")
    return folder
