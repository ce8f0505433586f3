import os

import pytest
from flask import Flask

from turnwire import Turnwire


@pytest.fixture
def embed(tmp_path, monkeypatch):
    """Makes a host app in this process, and returns it with its Turnwire."""
    monkeypatch.setattr(os, "environ", {"HOME": str(tmp_path)})
    apps = []

    def add(**options):
        apps.append(app := Flask("host"))
        return app, Turnwire(app, home=tmp_path, **options)

    yield add
    for app in apps:
        app.extensions["turnwire"].any_engine.drain(0)
