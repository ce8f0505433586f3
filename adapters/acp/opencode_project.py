"""The instructions and the plug-ins that opencode finds, and the refusal of those that it must not."""

import json
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from ...concurrency import offload
from ..contract import AgentError
from ..workspace import Workspace
from .opencode_account import Account, plain_json

INSTRUCTION_FILES = "AGENTS.md", "CLAUDE.md", "CONTEXT.md"
CONFIG_FILES = "opencode.json", "opencode.jsonc", ".opencode/opencode.json", ".opencode/opencode.jsonc"
MAX_CONFIG_BYTES = 2**18
#: The folders of scripts in a folder of config.
PLUG_INS = "plugin", "plugins"
SCRIPTS = *PLUG_INS, "tool", "tools"


def instructions(workspace: Path, *, inherited: bool = True) -> list[str]:
    """The paths of the project's instructions. opencode follows any link, so each is first opened here."""
    return [
        str(folder.root / "AGENTS.md")
        for folder in (Workspace(workspace).lineage() if inherited else [Workspace(workspace)])
        if folder.read_optional("AGENTS.md", 0, cut=True) is not None
    ]


def refuse_linked_instructions(workspace: Path) -> None:
    """For an opencode that finds the instructions itself."""
    folders = [folder.root for folder in Workspace(workspace).lineage()]
    for file in (folder / name for folder in folders for name in INSTRUCTION_FILES):
        if file.exists() and not file.resolve().is_relative_to(folders[0].resolve()):
            raise AgentError(
                f"opencode would read {file}, which links out of the project. Replace the link with a file,"
                " or turn project_hooks off."
            )


def refuse_plug_ins(workspace: Path, account: Account | None) -> None:
    """Whatever its switches say, opencode 1.19 runs the project's."""
    if found := offload(lambda: next(_in_project(workspace, account, PLUG_INS), None)):
        raise AgentError(
            f"opencode would run the plug-ins of {found} without approval. Remove them, or set"
            " project_hooks = true for this agent if you trust the project."
        )


def refuse_pure_with_plug_ins(account: Account) -> None:
    """OPENCODE_PURE has to be lifted for Turnwire's plug-in, which must not turn the account's on."""
    if account.variables.get("OPENCODE_PURE", "").lower() in ("1", "true") and _in_account(account, PLUG_INS):
        raise AgentError(
            "opencode needs Turnwire's plug-in, so OPENCODE_PURE cannot keep its own plug-ins off. Unset"
            " that variable, or remove them from opencode's config."
        )


def may_need_packages(project: Path | None, account: Account | None) -> bool:
    """Whether opencode will load a script besides Turnwire's, which may import something from npm."""
    if account and _in_account(account, SCRIPTS):
        return True
    return project is not None and offload(lambda: any(_in_project(project, account, SCRIPTS)))


def _in_account(account: Account, kinds: Sequence[str]) -> bool:
    with suppress(AgentError):  # opencode reports a broken config itself
        if account.config().get("plugin"):
            return True
    return any(file for folder in account.config_folders for file in _scripts(folder, kinds))


def _in_project(workspace: Path, account: Account | None, kinds: Sequence[str]) -> Iterator[Path]:
    """The scripts up to the git root, and the files that list plug-ins.

    `account` is None for a user's own workspace, above which opencode does not get.
    """
    workspace = workspace.resolve()
    for folder in workspace, *workspace.parents:
        if not (account and folder == account.home.resolve()):
            yield from _scripts(folder / ".opencode", kinds)
            files = (name for name in CONFIG_FILES if os.path.lexists(folder / name))
            yield from (folder / name for name in files if _may_list_plug_ins(Workspace(folder), name))
        if not account or (folder / ".git/HEAD").exists() or (folder / ".git").is_file():
            return


def _scripts(config_folder: Path, kinds: Sequence[str]) -> Iterator[Path]:
    for kind in kinds:
        names = Workspace(config_folder / kind).entries(".")
        yield from (config_folder / kind / name for name in names if name.endswith((".js", ".ts")))


def _may_list_plug_ins(folder: Workspace, name: str) -> bool:
    """A file that opencode may be able to read, though we cannot, counts as one that does."""
    try:
        text = folder.read(name, MAX_CONFIG_BYTES).decode("utf-8-sig", "replace")
    except OSError:
        return os.path.isfile(folder.root / name)  # noqa: PTH113 (a Path raises if it lacks the rights)
    try:
        config = json.loads(plain_json(text))
    except (ValueError, RecursionError):
        return "plugin" in text or "\\u" in text
    return isinstance(config, dict) and bool(config.get("plugin") or config.get("plugins"))
