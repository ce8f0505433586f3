"""Handing over and removing what is kept of a user: `export.py`, and `erasure.py` on top of `deletion.py`."""
