"""Keeps two apps that both leave `home` at its default from sharing their customers' conversations."""

import hashlib
from contextlib import suppress

from flask import Flask

from .settings import ConfigError, Settings


def claim_default_home(app: Flask, settings: Settings) -> None:
    """An app is known by its folder or by its secret key, so that a deploy may change either one."""
    if {"home", "database_url"} & settings.model_fields_set:
        return
    marks = [
        hashlib.sha256(ascii(each).encode()).hexdigest() for each in (app.root_path, app.secret_key) if each
    ]
    owner = settings.home / "app"
    with suppress(OSError):  # opening the database reports a home that cannot be used
        known = owner.read_text().split() if owner.exists() else []
        if known and not {*known} & {*marks}:
            raise ConfigError(
                f"home: another app keeps its customers in {settings.home}, and users with the same id would"
                " share their conversations. Give this app a home of its own, such as one in its instance"
                f" folder. If it is the same app, delete {owner}"
            )
        if known != marks:
            settings.home.mkdir(mode=0o700, parents=True, exist_ok=True)
            owner.write_text("\n".join(marks))
