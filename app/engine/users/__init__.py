"""Who is calling, and what they may use. Start with `Caller` in `keys.py`, then read `limits.py`."""
