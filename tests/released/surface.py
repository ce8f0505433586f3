"""Prints what programs may rely on in the Turnwire that it can import, as one fact a line.

A later release may add facts, and must keep them all. This file runs on every release, so it uses only names
that the first one had.
"""

import dataclasses
import inspect
import json
import logging
import pkgutil
import re
from importlib.metadata import distribution

import click
from pydantic import BaseModel

import turnwire
from turnwire import adapters, gunicorn_conf
from turnwire.adapters.registry import BUILT_IN, adapter_class
from turnwire.settings import Settings, variable

#: Besides the names in the two `__all__` lists: what a host catches, and what a plug-in's annotations need.
OTHER_NAMES = [
    "turnwire.settings:ConfigError",
    "turnwire.adapters.contract:Ability",
    "turnwire.adapters.events:Part",
    "turnwire.adapters.history:Role",
    "turnwire.adapters.turn:Cancel",
    "turnwire.adapters.turn:Mode",
    "turnwire.adapters.turn:Warm",
]
#: These are only named, in a config or on a command line, so their members are free to change.
ONLY_NAMED = [
    "turnwire.gunicorn:Worker",
    "turnwire.cli:main",
    "turnwire.adapters.acp:Acp",
    "turnwire.adapters.acp:AcpSettings",
    "turnwire.adapters.claude_code:ClaudeCode",
    "turnwire.adapters.claude_code:ClaudeCodeSettings",
    "turnwire.adapters.codex:Codex",
    "turnwire.adapters.codex:CodexSettings",
    "turnwire.adapters.demo:Demo",
    "turnwire.adapters.demo:DemoSettings",
    "turnwire.adapters.openai:OpenAI",
    "turnwire.adapters.openai:OpenAISettings",
    "turnwire.adapters.openclaw:OpenClaw",
    "turnwire.adapters.openclaw:OpenClawSettings",
]
ANNOTATIONS = ("title", "description", "summary")


def shown(value):
    return "a function" if callable(value) else json.dumps(value, default=str)


def routes(app):
    for rule in app.url_map.iter_rules():
        for method in rule.methods:
            yield f"route {method} {re.sub(r'<[a-z]+:', '<', rule.rule)} is {rule.endpoint}"
    document = app.test_client().get("/openapi.json").json
    for path, operations in document["paths"].items():
        for method, operation in operations.items():
            place = f"route {method.upper()} {path}"
            yield from json_facts(place, operation, document["components"]["schemas"])
            required = [each["name"] for each in operation.get("parameters", ()) if each.get("required")]
            yield f"{place} needs the parameters {sorted(required)}"


def json_facts(place, value, schemas):
    """Each leaf of an OpenAPI operation, with its path. The order of a list does not count."""
    if isinstance(value, list):
        for item in value:
            label = item.get("name") or item.get("title") if isinstance(item, dict) else None
            yield from json_facts(f"{place} {label}" if label else place, item, schemas)
    elif not isinstance(value, dict):
        yield f"{place} = {shown(value)}"
    elif "$ref" in value:
        yield from json_facts(place, schemas[value["$ref"].rpartition("/")[2]], schemas)
    else:
        is_request = "requestBody content" in place
        if "properties" in value and is_request:  # so that a new required field changes a fact
            yield f"{place} needs {sorted(value.get('required', ()))}"
        for key, item in value.items():
            if key in ANNOTATIONS and isinstance(item, str):
                continue
            # A request may come to take more: a value may become optional, or one of several.
            if is_request and key == "anyOf" and item[1:] == [{"type": "null"}]:
                yield from json_facts(place, item, schemas)
            elif not (is_request and key == "required"):
                yield from json_facts(
                    f"{place} {'enum' if is_request and key == 'const' else key}", item, schemas
                )


def metrics(app):
    for name, kind in re.findall(r"# TYPE (\S+) (\S+)", app.test_client().get("/metrics").text):
        yield f"metric {name} is a {kind}"


def flags(command, line="turnwire"):
    yield f"command {line} needs {[option.name for option in command.params if option.required]}"
    for option in command.params:
        for flag in option.opts:
            default = option.to_info_dict()["default"]
            yield f"command {line} {flag} defaults to {shown(default)}, from {option.envvar}"
            for choice in getattr(option.type, "choices", ()):
                yield f"command {line} {flag} takes {choice}"
    for name, subcommand in command.commands.items() if isinstance(command, click.Group) else ():
        yield from flags(subcommand, f"{line} {name}")


def fields(place, model):
    yield f"{place} needs {[name for name, field in model.model_fields.items() if field.is_required()]}"
    for name, field in model.model_fields.items():
        if not field.is_required():
            default = field.get_default(call_default_factory=True)
            # A later release may serve more protocols by default, so each item of a list is a fact.
            for item in default if default and isinstance(default, list) else [default]:
                yield f"{place} {name} defaults to {shown(item)}"


def settings():
    yield from fields("setting", Settings)
    for name in Settings.model_fields:
        yield f"setting {name} is read from {variable(name)}"
    for runtime in BUILT_IN:
        yield from fields(f"setting of {runtime}", adapter_class(runtime).Settings)
    for name, value in vars(gunicorn_conf).items():
        if name.islower() and not name.startswith("_") and isinstance(value, str | int):
            yield f"setting of gunicorn {name} is {value}"


def signature(place, function):
    parameters = inspect.signature(function).parameters.values()
    named = [each for each in parameters if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]
    yield f"{place} needs {[each.name for each in named if each.default is each.empty]}"
    for position, each in enumerate(parameters):
        if each.kind is each.POSITIONAL_OR_KEYWORD:
            yield f"{place} takes {each.name} at position {position}"
        yield f"{place} takes {each.replace(annotation=each.empty, default=each.empty)}"
        if each.default is not each.empty:
            yield f"{place} {each.name} defaults to {shown(each.default)}"


def members(place, kind):
    for base in kind.__mro__[1:]:
        yield f"{place} is a {base.__name__}"
    yield f"{place} needs the methods {sorted(getattr(kind, '__abstractmethods__', ()))}"
    if issubclass(kind, BaseModel):
        yield from fields(place, kind)
        return
    for name, member in vars(kind).items():
        if inspect.isfunction(member) and (name == "__init__" or not name.startswith("_")):
            yield from signature(f"{place}.{name}", member)
        elif not name.startswith("_"):
            yield f"{place} has {name}"
    for field in dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ():
        yield f"{place} has {field.name}"


def python_names():
    exported = [f"{module.__name__}:{name}" for module in (turnwire, adapters) for name in module.__all__]
    for name in [*exported, *OTHER_NAMES, *ONLY_NAMED]:
        value = pkgutil.resolve_name(name)
        yield f"python {name} exists"
        if inspect.isclass(value) and name not in ONLY_NAMED:
            yield from members(f"python {name}", value)
        elif inspect.isfunction(value):
            yield from signature(f"python {name}", value)
    for entry in distribution("turnwire").entry_points:
        yield f"entry point {entry.group} {entry.name} is {entry.value}"
    for name, logger in logging.root.manager.loggerDict.items():
        if name.startswith("turnwire") and isinstance(logger, logging.Logger):
            yield f"logger {name}"


if __name__ == "__main__":
    app, main = turnwire.create_app(), pkgutil.resolve_name("turnwire.cli:main")
    print(*routes(app), *metrics(app), *flags(main), *settings(), *python_names(), sep="\n")
