"""PostgreSQL, for many machines. Start with `database.py`; `signals.py` wakes workers with NOTIFY."""
