"""Searches a folder in which an agent may be at work, making and removing files and folders."""

import os
from contextlib import suppress
from pathlib import Path


def holding(folder, words):
    """The files under a folder that have the words in them. Links, which Codex makes, are left out."""
    found = []
    for parent, _, names in os.walk(folder):  # Unlike `rglob`, this passes over a folder that has gone.
        for path in (Path(parent, name) for name in names):
            with suppress(FileNotFoundError):
                if path.is_file() and not path.is_symlink() and words.encode() in path.read_bytes():
                    found.append(path)
    return found
