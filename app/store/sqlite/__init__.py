"""SQLite, for one machine. Start with `database.py`; `signals.py` wakes workers over Unix sockets."""
