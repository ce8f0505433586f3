"""Gives Claude Code a project's skills and deny rules without the rest of the project's settings.

Claude Code loads a project's skills and settings together, and the settings can run any command at start-up.
So the project is left out of `--setting-sources`, and its skills are loaded as a plug-in.
"""

import logging
import os
import re
from codecs import BOM_UTF8
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from ..contract import AgentError
from ..reading.json_values import parse, table
from ..workspace import Workspace

log = logging.getLogger("turnwire")

#: The plug-in's name, and so the prefix of its skills.
PLUGIN = "project"

# These files are read before every turn, so what they can cost is limited.
MAX_FILE_BYTES = 2**20
MAX_TOTAL_BYTES = 16 * 2**20
MAX_ENTRIES = 2_000

_FRONT_MATTER = re.compile(rb"\W*?---.*?(\n---\r?\n|\Z)", re.DOTALL)
_MAY_SPELL_HOOKS = re.compile(rb"hooks|\\[xuU\r\n]|!!")  # YAML escapes and tags can disguise the word
# A path with one leading slash starts at the project's root only in the project's own settings.
_FROM_ROOT = re.compile(r"^((?:Read|Write|Glob|Grep|\w*Edit)\()/(?!/)")


def deny_rules(workspace: Path, *, strict: bool) -> list[str]:
    """What the project's settings forbid, such as `Read(./.env)`. If `strict`, no file is skipped."""
    rules = []
    for file in ".claude/settings.json", ".claude/settings.local.json":
        try:
            rules += _deny_rules_in(Workspace(workspace).read(file, MAX_FILE_BYTES))
        except (FileNotFoundError, NotADirectoryError):
            pass
        except (OSError, ValueError) as error:
            cause = error.strerror if isinstance(error, OSError) else error
            if strict and os.path.lexists(workspace / file):  # `.claude` may be a link, and have no such file
                raise AgentError(f"The deny rules in {workspace / file} cannot be read: {cause}.") from error
    return rules


def _deny_rules_in(content: bytes) -> list[str]:
    if (settings := parse(content.removeprefix(BOM_UTF8).strip() or b"{}")) is None:
        raise ValueError("it is not valid JSON")
    if not isinstance(rules := table(settings, "permissions").get("deny", []), list):
        raise ValueError("permissions.deny is not a list")
    return [_FROM_ROOT.sub(r"\1./", rule) for rule in rules if isinstance(rule, str)]


def require_own_instructions(workspace: Path) -> None:
    """Claude Code follows these links to anywhere, though it takes no rule or import from outside."""
    for file in "CLAUDE.md", ".claude/CLAUDE.md":
        target = Path(os.path.realpath(workspace / file))
        if os.path.lexists(target) and not target.is_relative_to(os.path.realpath(workspace)):
            raise AgentError(
                f"{workspace / file} leads out of the workspace, and only the mode `autonomous` may read"
                " there without approval. Replace the link with a copy of the file."
            )


def local_notes(workspace: Path) -> bytes | None:
    """The user's own instructions for the project, which Claude Code loads only with its settings."""
    return Workspace(workspace).read_optional("CLAUDE.local.md", MAX_FILE_BYTES)


@dataclass(frozen=True)
class ProjectSkills:
    """The skills, commands and sub-agents in a project's `.claude` folder."""

    folder: Path
    files: dict[Path, bytes]

    @classmethod
    def find(cls, workspace: Path) -> "ProjectSkills":
        project, files, room = Workspace(workspace), {}, MAX_TOTAL_BYTES
        for path in _definitions(project):
            if (content := project.read_optional(path, min(room, MAX_FILE_BYTES))) is not None:
                files[Path(path).relative_to(".claude")] = content
                room -= len(content)
        return cls(workspace / ".claude", files)

    @property
    def may_have_hooks(self) -> bool:
        """Whether the front matter of any of these files might declare hooks."""
        front_matters = filter(None, map(_FRONT_MATTER.match, self.files.values()))
        return any(_MAY_SPELL_HOOKS.search(front_matter[0]) for front_matter in front_matters)

    def make_plugin(self, parent: Path) -> Path:
        plugin = parent / PLUGIN
        for file, content in self.files.items():
            if file.parts[0] == "skills":  # a folder, with the scripts and notes that the skill uses
                (plugin / "skills").mkdir(parents=True, exist_ok=True)
                (plugin / file.parent).symlink_to(self.folder / file.parent)
            else:  # Claude Code would skip a symbolic link to a file
                (plugin / file.parent).mkdir(parents=True, exist_ok=True)
                (plugin / file).write_bytes(content)
        return plugin


def _definitions(project: Workspace) -> Iterator[str]:
    for kind in "skills", "commands", "agents":
        paths = list(islice(project.entries(f".claude/{kind}", nested=kind != "skills"), MAX_ENTRIES))
        if len(paths) == MAX_ENTRIES:
            log.warning("only %d entries of %s were read", MAX_ENTRIES, project.root / ".claude" / kind)
        if kind == "skills":
            yield from (f"{path}/SKILL.md" for path in paths)
        else:
            yield from (path for path in paths if path.endswith(".md"))
