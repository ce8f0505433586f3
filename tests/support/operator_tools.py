"""The Python function that the `openai` agent is given in tests."""

import subprocess


def shell(command: str) -> str:
    """Run a shell command."""
    return subprocess.run(command, shell=True, capture_output=True, text=True, check=True).stdout
