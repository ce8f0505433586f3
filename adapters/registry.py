"""Finds an adapter class by its runtime's name."""

from importlib.metadata import EntryPoint, entry_points

from .contract import Adapter

GROUP = "turnwire.adapters"

BUILT_IN = {
    "acp": "turnwire.adapters.acp:Acp",
    "claude_code": "turnwire.adapters.claude_code:ClaudeCode",
    "codex": "turnwire.adapters.codex:Codex",
    "demo": "turnwire.adapters.demo:Demo",
    "openai": "turnwire.adapters.openai:OpenAI",
    "openclaw": "turnwire.adapters.openclaw:OpenClaw",
}


def adapter_class(runtime: str) -> type[Adapter]:
    if runtime in BUILT_IN:
        entry = EntryPoint(runtime, BUILT_IN[runtime], GROUP)
    elif runtime in (installed := entry_points(group=GROUP)).names:
        entry = installed[runtime]
    else:
        known = ", ".join(sorted({*BUILT_IN, *installed.names}))
        raise ValueError(f"unknown runtime {runtime!r}; expected one of {known}")
    try:
        found = entry.load()
    except (ImportError, AttributeError) as error:
        raise ValueError(f"the runtime {runtime!r} ({entry.value}) does not load: {error}") from error
    if not (isinstance(found, type) and issubclass(found, Adapter)):
        raise ValueError(f"the runtime {runtime!r} ({entry.value}) is not a subclass of Adapter")
    return found
