"""Prints each direct dependency in setup.cfg, pinned to the lowest version that it allows."""

from configparser import ConfigParser
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]


def floors():
    """Each requirement's lowest version, by the requirement's name with its extras."""
    setup = ConfigParser()
    setup.read(ROOT / "setup.cfg")
    lines = setup["options"]["install_requires"] + setup["options.extras_require"]["postgres"]
    return dict(requirement.partition(",<")[0].split(">=") for requirement in lines.split())


if __name__ == "__main__":
    print(*map("==".join, floors().items()), sep="\n")
