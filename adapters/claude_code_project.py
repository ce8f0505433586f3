"""Gives Claude Code a project's skills without the project's settings.

Claude Code loads the two together, and the settings can run any command as soon as it starts. So
the project is left out of its sources, and the skills come in as a plug-in made of links.
"""

import re
from dataclasses import dataclass
from pathlib import Path

#: The plug-in's name, and so the prefix of its skills.
PLUGIN = "project"

_FRONT_MATTER = re.compile(rb"\W*?---.*?(\n---\r?\n|\Z)", re.DOTALL)
_MAY_SPELL_HOOKS = re.compile(rb"hooks|\\[xuU\r\n]|!!")  # YAML has escapes and tags


@dataclass(frozen=True)
class ProjectSkills:
    """The skills, commands and sub-agents in a project's `.claude` folder."""

    folder: Path
    files: tuple[Path, ...]
    #: A skill can bring hooks of its own.
    may_have_hooks: bool

    @classmethod
    def find(cls, workspace: Path) -> "ProjectSkills":
        folder = workspace / ".claude"
        patterns = "skills/*/SKILL.md", "commands/*.md", "agents/*.md"
        files = sorted(file for pattern in patterns for file in folder.glob(pattern) if file.is_file())
        return cls(folder, tuple(files), any(map(_may_have_hooks, files)))

    def make_plugin(self, parent: Path) -> Path:
        for file in self.files:
            kind, name, *_ = file.relative_to(self.folder).parts
            link = parent / PLUGIN / kind / name
            link.parent.mkdir(parents=True, exist_ok=True)
            link.symlink_to(self.folder / kind / name)
        return parent / PLUGIN


def _may_have_hooks(file: Path) -> bool:
    try:
        front_matter = _FRONT_MATTER.match(file.read_bytes())
    except OSError:  # then Claude Code cannot read it either
        return False
    return bool(front_matter and _MAY_SPELL_HOOKS.search(front_matter[0]))
