"""Gives Claude Code a project's skills without the project's settings.

Claude Code loads the two together, and the settings can run any command as soon as it starts. So
the project is left out of its sources, and the skills come in as a plug-in.
"""

import re
from contextlib import suppress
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
    files: dict[Path, bytes]

    @classmethod
    def find(cls, workspace: Path) -> "ProjectSkills":
        folder, files = workspace / ".claude", {}
        for pattern in "skills/*/SKILL.md", "commands/*.md", "agents/*.md":
            for file in folder.glob(pattern):
                with suppress(OSError):
                    if file.is_file():
                        files[file.relative_to(folder)] = file.read_bytes()
        return cls(folder, files)

    @property
    def may_have_hooks(self) -> bool:
        """A skill can bring hooks of its own."""
        front_matters = filter(None, map(_FRONT_MATTER.match, self.files.values()))
        return any(_MAY_SPELL_HOOKS.search(front_matter[0]) for front_matter in front_matters)

    def make_plugin(self, parent: Path) -> Path:
        plugin = parent / PLUGIN
        for file, content in self.files.items():
            (plugin / file.parts[0]).mkdir(parents=True, exist_ok=True)
            if file.parts[0] == "skills":  # a folder, with the scripts and notes that the skill uses
                (plugin / file.parent).symlink_to(self.folder / file.parent)
            else:  # a link to a file would be passed over
                (plugin / file).write_bytes(content)
        return plugin
