"""Gives Claude Code a project's skills and deny rules without the rest of the project's settings.

Claude Code loads a project's skills and settings together, and the settings can run any command at start-up.
So the project is left out of `--setting-sources`, and its skills are loaded as a plug-in.
"""

import re
from codecs import BOM_UTF8
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from ..reading.json_values import parse

#: The plug-in's name, and so the prefix of its skills.
PLUGIN = "project"

_FRONT_MATTER = re.compile(rb"\W*?---.*?(\n---\r?\n|\Z)", re.DOTALL)
_MAY_SPELL_HOOKS = re.compile(rb"hooks|\\[xuU\r\n]|!!")  # YAML escapes and tags can disguise the word
# A path with one leading slash starts at the project's root only in the project's own settings.
_FROM_ROOT = re.compile(r"^((?:Read|Write|Glob|Grep|\w*Edit)\()/(?!/)")


def deny_rules(workspace: Path) -> list[str]:
    """What the project's settings forbid, such as `Read(./.env)`."""
    rules = []
    for file in workspace / ".claude/settings.json", workspace / ".claude/settings.local.json":
        with suppress(OSError):
            match file.is_file() and parse(file.read_bytes().removeprefix(BOM_UTF8)):
                case {"permissions": {"deny": list(found)}}:
                    rules += [_FROM_ROOT.sub(r"\1./", rule) for rule in found if isinstance(rule, str)]
    return rules


@dataclass(frozen=True)
class ProjectSkills:
    """The skills, commands and sub-agents in a project's `.claude` folder."""

    folder: Path
    files: dict[Path, bytes]

    @classmethod
    def find(cls, workspace: Path) -> "ProjectSkills":
        folder, files = workspace / ".claude", {}
        for pattern in "skills/*/SKILL.md", "commands/**/*.md", "agents/**/*.md":
            for file in folder.glob(pattern):
                with suppress(OSError):
                    if file.is_file():
                        files[file.relative_to(folder)] = file.read_bytes()
        return cls(folder, files)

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
