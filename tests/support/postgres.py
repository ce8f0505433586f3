"""A throwaway PostgreSQL on loopback.

with Postgres() as postgres:
    url = postgres.new_database()
"""

import os
import pwd
import secrets
import shutil
import signal
import subprocess
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import psycopg

from tests.support import install
from tests.support.ports import free_port


class Postgres:
    def __init__(self, **settings):
        """`settings` are PostgreSQL's own. Nothing is synced to disk unless they say `fsync="on"`."""
        self._programs = install.require("postgres")
        self._settings = {"fsync": "off", "max_connections": 200} | settings
        self._password = secrets.token_hex(8)
        self._process = None

    def __enter__(self):
        self._folder = Path(tempfile.mkdtemp(prefix="turnwire-postgres-"))
        (self._folder / "password").write_text(self._password)
        self._as_owner = _as_owner_of(self._folder)
        self.port = free_port()
        # With SCRAM, the default, checking the password is most of what a connection costs.
        options = "--username=turnwire --pwfile=password --auth=md5 --locale=C.UTF-8 --no-sync"
        try:
            initdb = [self._programs / "initdb", *options.split(), "data"]
            subprocess.run(initdb, check=True, stdout=subprocess.DEVNULL, **self._as_owner)
            self.start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self.stop()
        shutil.rmtree(self._folder)

    @property
    def pid(self):
        return self._process.pid

    def url(self, database="postgres"):
        return f"postgresql://turnwire:{self._password}@127.0.0.1:{self.port}/{database}"

    def new_database(self, options=""):
        """The URL of an empty database."""
        name = f"test_{secrets.token_hex(6)}"
        with psycopg.connect(self.url(), autocommit=True) as connection:
            connection.execute(f"CREATE DATABASE {name} {options}")
        return self.url(name)

    def start(self):
        """Start it, unless it runs, and wait until it answers."""
        if self._process:
            return
        place = {"port": self.port, "listen_addresses": "127.0.0.1", "unix_socket_directories": ""}
        options = [f"--{name}={value}" for name, value in (place | self._settings).items()]
        with (self._folder / "log").open("a") as log:
            command = [self._programs / "postgres", "-D", "data", *options]
            self._process = subprocess.Popen(command, stdout=log, stderr=log, **self._as_owner)
        _await_answer(self._process, self.url(), self._folder / "log")

    def stop(self, *, crash=False):
        """After a crash, it has to recover from its log when it starts again."""
        if process := self._process:
            self._process = None
            process.send_signal(signal.SIGQUIT if crash else signal.SIGINT)
            process.wait(60)

    @contextmanager
    def pooled(self, **settings):
        """The URL of an empty database behind a PgBouncer. `settings` are PgBouncer's own."""
        program = shutil.which("pgbouncer") or shutil.which("pgbouncer", path="/usr/sbin")
        if not program:
            install.missing("pgbouncer", "sudo apt-get install pgbouncer")
        port = free_port()
        url = self.new_database().replace(f":{self.port}/", f":{port}/")
        place = {"listen_addr": "127.0.0.1", "listen_port": port, "unix_socket_dir": "", "auth_file": "users"}
        lines = ["[databases]", f"* = host=127.0.0.1 port={self.port}", "[pgbouncer]"]
        lines += [f"{name} = {value}" for name, value in (place | settings).items()]
        with tempfile.TemporaryDirectory(prefix="turnwire-pgbouncer-") as name:
            folder = Path(name)
            (folder / "users").write_text(f'"turnwire" "{self._password}"\n')
            (folder / "pgbouncer.ini").write_text("\n".join(lines))
            with (
                (folder / "log").open("w") as log,
                subprocess.Popen([program, "pgbouncer.ini"], stderr=log, **_as_owner_of(folder)) as process,
            ):
                try:
                    _await_answer(process, url, folder / "log")
                    yield url
                finally:
                    process.kill()


def _as_owner_of(folder):
    """The options of `Popen` for a program that works in `folder`. Root gives the folder away first."""
    options = {"cwd": folder, "env": {}}
    if os.geteuid() == 0:  # which PostgreSQL and PgBouncer refuse to run as
        nobody = pwd.getpwnam("nobody")
        for path in (folder, *folder.iterdir()):
            os.chown(path, nobody.pw_uid, nobody.pw_gid)
        options |= {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}
    return options


def _await_answer(process, url, log):
    deadline = time.monotonic() + 60
    while process.poll() is None and time.monotonic() < deadline:
        try:
            psycopg.connect(url).close()
            return
        except psycopg.OperationalError:
            time.sleep(0.05)
    raise RuntimeError(f"{process.args[0]} did not start:\n{log.read_text()[-2000:]}")
