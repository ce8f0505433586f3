"""Runs Python programs by forking an interpreter that has already imported Turnwire and its libraries.

Imports are most of what it costs to start a server or a command, and the tests start hundreds. A forked
gunicorn is a real one, with its modules loaded before gevent patches them, as under `--preload`.
"""

import atexit
import gc
import json
import os
import pkgutil
import pwd
import runpy
import subprocess
import sys
import threading
import time
from contextlib import suppress
from functools import cache
from importlib import import_module, metadata
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil

LIBRARIES = ("alembic.command", "flask.cli", "gunicorn.app.wsgiapp", "sqlalchemy.dialects.sqlite")
#: The first must be imported after gevent has patched, and importing the others has effects.
NOT_PRELOADED = ("turnwire.store.postgres", "turnwire.store.migrations.env", "turnwire.gunicorn_conf")

_asking = threading.Lock()


class Forked(psutil.Process):
    """A running Python script. Like a `Popen`, it has `poll` and `returncode`.

    `files` are the paths of its stdin, stdout and stderr. `release` is a folder with another Turnwire in it.
    `user` is the name of an account to run as, and the paths that it must be able to reach.
    """

    def __init__(self, command, *, env, cwd, files, release=None, user=None):
        self.returncode = None
        self._release = release
        super().__init__(_ask(release, command=command, env=env, cwd=cwd, files=files, user=user))

    def poll(self):
        if self.returncode is None:
            self.returncode = _ask(self._release, poll=self.pid)
        return self.returncode


def run(command, *, input="", timeout=90, **options):
    """Like `subprocess.run` with `capture_output` and `text`, for a Python script."""
    with TemporaryDirectory() as folder:
        stdin, *outputs = files = [Path(folder, name) for name in ("stdin", "stdout", "stderr")]
        stdin.write_text(input)
        process, deadline = Forked(command, files=files, **options), time.monotonic() + timeout
        while process.poll() is None:
            if time.monotonic() > deadline:
                process.kill()
                raise subprocess.TimeoutExpired(command, timeout)
            time.sleep(0.02)
        return subprocess.CompletedProcess(command, process.returncode, *map(Path.read_text, outputs))


def _ask(release, **request):
    with _asking:
        server = _forkserver(release)
        print(json.dumps(request, default=str), file=server.stdin, flush=True)
        return json.loads(server.stdout.readline())


@cache
def _forkserver(release):
    env = {"LANG": "C.UTF-8", "PYTHONPATH": release or ""}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    server = subprocess.Popen([sys.executable, "-P", __file__], env=env, **pipes)
    atexit.register(server.communicate)
    return server


def _preload():
    for name in LIBRARIES:
        import_module(name)
    for package in map(import_module, ("turnwire", "turnwire.adapters")):
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            if not module.name.startswith(NOT_PRELOADED):
                import_module(module.name)
    # While it patches, gevent reads every installed package's entry points 25 times.
    metadata.entry_points = metadata.entry_points().select
    gc.freeze()


def _serve():
    """Answer requests until stdin closes. In a forked child, return the request that it is to carry out."""
    for request in map(json.loads, sys.stdin):
        if "poll" in request:
            ended, status = os.waitpid(request["poll"], os.WNOHANG)
            reply = os.waitstatus_to_exitcode(status) if ended else None
        elif (reply := os.fork()) == 0:
            return request
        print(json.dumps(reply), flush=True)
    sys.exit()


def _switch_to(name, paths):
    """In this process's own view, each closed folder above the paths is replaced by an open one."""
    from turnwire.adapters.process.sandbox import as_user

    account = pwd.getpwnam(name)
    as_user.stage("/dev/shm", [])
    steps = sorted({step for path in paths for step in (Path(path).resolve(), *Path(path).resolve().parents)})
    for folder in steps:
        status, below = folder.stat(), [step for step in steps if step.parent == folder]
        if below and not (status.st_mode & 0o001 or status.st_uid == account.pw_uid):
            opened = {step: os.open(step, os.O_PATH) for step in below}
            as_user.mount("tmpfs", str(folder), b"tmpfs", 0)
            for step, descriptor in opened.items():
                step.mkdir()
                as_user.mount(
                    f"/proc/self/fd/{descriptor}", str(step), None, as_user.MS_BIND | as_user.MS_REC
                )
    os.setgroups([])
    os.setgid(account.pw_gid)
    os.setuid(account.pw_uid)


def _become(command, env, cwd, files, user):
    for descriptor, (path, mode) in enumerate(zip(files, "raa", strict=True)):
        with Path(path).open(mode) as file:
            os.dup2(file.fileno(), descriptor)
    sys.stdin = os.fdopen(0, closefd=False)
    if user:
        _switch_to(*user)
    os.chdir(cwd)
    config = import_module("gunicorn.config")  # it noted these when it was imported
    config.Chdir.default, config.User.default, config.Group.default = cwd, os.geteuid(), os.getegid()
    os.environ.update(env)
    sys.path[:0] = [str(Path(command[0]).parent), *env["PYTHONPATH"].split(os.pathsep)]
    sys.argv = command
    runpy.run_path(command[0], run_name="__main__")


def _main():
    status = 1

    @atexit.register  # first, so that it runs after all other exit handlers
    def skip_teardown():
        """Freeing the preloaded modules would cost more than most of these programs do."""
        with suppress(OSError, ValueError):
            sys.stdout.flush()
        os._exit(status)

    _preload()
    try:
        _become(**_serve())
        status = 0
    except SystemExit as stop:
        status = stop.code if isinstance(stop.code, int) else int(stop.code is not None)
        raise


if __name__ == "__main__":
    _main()
