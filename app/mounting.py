"""Adds Turnwire's routes and commands to a Flask app: to a host's, or to one of its own."""

import os
from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import Any

import click
from flask import Flask, Request, request_started

from . import store
from .engine.host import Hooks, Host
from .settings import GENERAL, UNPREFIXED, ConfigError
from .settings_loader import load_with
from .shared_home import claim_default_home
from .web import logs
from .web.routing import Protocol, defer_to_host, refuse_unrouted
from .web.service import Service
from .web.teardown import allow_second_teardown, fresh_context


def create_app(config: str | os.PathLike[str] | None = None, **options: Any) -> Flask:
    """An application that is Turnwire alone, with the console. It takes the options of `Turnwire`."""
    logs.log_to_console()
    app = Flask("turnwire.app", root_path=os.curdir, static_folder=None)
    mount(app, Hooks(), True, config=config, **options)
    return app


def mount(
    app: Flask,
    hooks: Hooks,
    alone: bool,
    /,
    *,
    url_prefix: str | None = "",
    authenticate: Callable[[Request], object] | None = None,
    **options: Any,
) -> None:
    if "turnwire" in app.extensions:
        raise RuntimeError("This app has Turnwire already; give a second one an app of its own")
    prefix = f"/{(url_prefix or '').strip('/')}".rstrip("/")
    settings = load_with(UNPREFIXED if alone else UNPREFIXED - GENERAL, **options)
    if authenticate and "audience" not in settings.model_fields_set:
        raise ConfigError(
            'audience: required with authenticate. Pass audience="customers" if your users are strangers,'
            ' or audience="team" if you would trust each of them with this server\'s shell'
        )
    service = Service(settings, prefix, authenticate, Host(hooks, partial(fresh_context, app)))
    try:
        # Our gunicorn worker opens the database as it boots, but a host's server waits for a request.
        store.vet(settings.database, remote=not alone)
    except store.Unsuitable as error:
        raise ConfigError(str(error)) from None
    if authenticate and settings.for_customers:
        claim_default_home(app, settings)
    app.extensions["turnwire"] = service
    allow_second_teardown(app)

    has_metrics = settings.metrics_token or not settings.for_customers
    modules = ["web.health", *(["web.metrics"] if has_metrics else []), "web.openapi"]
    modules += [f"api.{name}" for name in settings.served_protocols(alone=alone)]
    if "chat" in settings.protocols:
        has_console = alone if settings.console is None else settings.console
        modules += ["element", *(["console"] if has_console else [])]
    protocols: list[Protocol] = [import_module(f".{module}", __package__).blueprint for module in modules]
    for protocol in protocols:
        app.register_blueprint(protocol, url_prefix=prefix)
    app.before_request(partial(refuse_unrouted, protocols, alone=alone))
    request_started.connect(service.note_request, app)
    if not alone:
        request_started.connect(defer_to_host, app)
    if "turnwire" not in app.cli.commands:
        app.cli.add_command(_Commands("turnwire", help=_Commands.__doc__, context_settings={"obj": service}))
    logs.keep_secrets(["/"] if alone else [prefix + op.rule for each in protocols for op in each.operations])


class _Commands(click.Group):
    """Turnwire's commands, with this app's settings."""

    def list_commands(self, context: click.Context) -> list[str]:
        return ["doctor", "keys", "users"]

    def get_command(self, context: click.Context, name: str) -> click.Command | None:
        from .cli import main  # it imports `ssl`, which must not load before gevent patches

        return main.commands[name] if name in self.list_commands(context) else None
