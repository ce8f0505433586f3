"""What the assistant runs on: the settings in the file that SHOP_RUNTIME names, or else the stand-in."""

import tomllib
from pathlib import Path

from . import stand_in
from .base import app

if path := app.config["RUNTIME"]:
    RUNTIME = tomllib.loads(Path(path).read_text())
else:
    RUNTIME = {"runtime": "openai", "base_url": stand_in.start(), "model": "stand-in"}
