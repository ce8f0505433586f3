"""SQLite, for one machine.

Start with `database.py`. `disk.py` syncs the log and keeps room for deletions, and `signals.py` wakes workers
over Unix sockets.
"""
