"""Finds a project's instructions by Codex's rules. It follows no link that leads out of a folder."""

import hashlib
from dataclasses import dataclass

from ..reading.json_values import Json, count_in
from ..turn import Turn
from ..workspace import Workspace

#: The files are read before every turn, so Codex's config cannot raise its limit above this.
MAX_BYTES = 2**20


@dataclass(frozen=True)
class Instructions:
    text: str

    @classmethod
    def find(cls, turn: Turn, config: Json) -> "Instructions":
        """One file from each folder between the project's root and the workspace. `config` is Codex's.

        In a user's own home the config may be the user's work, so it cannot lead above their workspace.
        """
        markers = [] if turn.home else _strings(config, "project_root_markers")
        names = ["AGENTS.override.md", "AGENTS.md", *_strings(config, "project_doc_fallback_filenames")]
        room = min(count_in(config, "project_doc_max_bytes"), MAX_BYTES)
        texts = []
        for folder in Workspace(turn.workspace).lineage(markers):
            files = (folder.read_optional(name, room, cut=True) for name in names)
            content = next((content for content in files if content is not None), b"")
            if content.strip():
                texts.append(content.decode(errors="replace"))
                room -= len(content)
        return cls("\n\n".join(texts))

    @property
    def digest(self) -> str:
        """What a session's state keeps, to know whether its thread has this text. It is empty for no text."""
        return self.text and hashlib.sha256(self.text.encode()).hexdigest()[:16]

    def message(self, *, replacing: bool) -> str:
        if not self.text:
            return "The project's AGENTS.md was removed, so its instructions no longer apply."
        note = ", which replaces its earlier text" if replacing else ""
        return f"The project's AGENTS.md{note}:\n\n{self.text}"


def _strings(config: Json, key: str) -> list[str]:
    values = config.get(key)
    return [value for value in values if isinstance(value, str)] if isinstance(values, list) else []
