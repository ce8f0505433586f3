"""An agent's settings, and the options of the thread that follow from them."""

import hashlib

import orjson

from ..process.adapter import ProcessSettings
from ..reading.json_values import Json, first_text
from ..shaping import Shape
from ..turn import Mode, Turn

SANDBOXES: dict[Mode, str] = {
    "plan": "read-only",
    "approval": "workspace-write",
    "auto_edit": "workspace-write",
    "autonomous": "danger-full-access",
}


class CodexSettings(ProcessSettings):
    cli_path: str = "codex"
    model: str | None = None


def sandbox(turn: Turn, shape: Shape) -> str:
    return SANDBOXES[turn.mode] if shape.builtin_tools else "read-only"


def project_trust(turn: Turn, *, trusted: bool) -> Json:
    """By default, Codex trusts the project and saves that in the user's config."""
    level = "trusted" if trusted else "untrusted"
    return {"projects": {str(turn.workspace.resolve()): {"trust_level": level}}}


def thread_options(
    turn: Turn, shape: Shape, settings: CodexSettings, own: Json, tools: list[Json], limits: Json
) -> Json:
    """The options for a start, a resume and a fork alike. `own` is Codex's config, and `limits` add to it."""
    config = project_trust(turn, trusted=settings.project_hooks) | limits
    config["features.goals"] = False  # a goal starts turns that nobody asked for
    config["project_doc_max_bytes"] = 0  # Codex would follow any link, so `Instructions` reads the files
    options = {
        "cwd": str(turn.workspace),
        "model": turn.model or settings.model,
        # Codex's own sandbox cannot be nested in ours.
        "sandbox": "danger-full-access" if settings.sandbox else sandbox(turn, shape),
        "approvalPolicy": "untrusted",  # asks about every command and patch
        "approvalsReviewer": "user",
        "config": config,
    }
    if not shape.builtin_tools:
        return options | {"baseInstructions": shape.sole_prompt}
    if tools:  # otherwise the newer models could call them only from JavaScript
        config["features.code_mode.direct_only_tool_namespaces"] = [group["name"] for group in tools]
    if shape.system_prompt:
        texts = first_text(own, "developer_instructions"), shape.system_prompt
        options["developerInstructions"] = "\n\n".join(filter(None, texts))
    return options


def fingerprint(shape: Shape, tools: list[Json]) -> str:
    """A digest of what a thread keeps from its start, whatever a resume asks for. Empty for a plain one."""
    added_prompt = shape.system_prompt if shape.builtin_tools else ""
    if shape.builtin_tools and not (added_prompt or tools):
        return ""
    fixed = orjson.dumps([shape.builtin_tools, added_prompt, tools], option=orjson.OPT_SORT_KEYS)
    return hashlib.sha256(fixed).hexdigest()[:16]
