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
        self._as_owner = {"cwd": self._folder, "env": {}}
        if os.geteuid() == 0:  # which PostgreSQL refuses to run as
            nobody = pwd.getpwnam("nobody")
            for path in (self._folder, self._folder / "password"):
                os.chown(path, nobody.pw_uid, nobody.pw_gid)
            self._as_owner |= {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}
        self.port = free_port()
        options = "--username=turnwire --pwfile=password --auth=password --locale=C.UTF-8 --no-sync"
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
        deadline = time.monotonic() + 60
        while self._process.poll() is None and time.monotonic() < deadline:
            try:
                psycopg.connect(self.url()).close()
                return
            except psycopg.OperationalError:
                time.sleep(0.05)
        raise RuntimeError(f"PostgreSQL did not start:\n{(self._folder / 'log').read_text()[-2000:]}")

    def stop(self, *, crash=False):
        """After a crash, it has to recover from its log when it starts again."""
        if process := self._process:
            self._process = None
            process.send_signal(signal.SIGQUIT if crash else signal.SIGINT)
            process.wait(60)
