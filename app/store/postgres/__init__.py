"""PostgreSQL, for many machines.

Start with `database.py`. `schema.py` keeps connections to the URL's schema, `room.py` copes with a full disk,
and `signals.py` wakes workers with NOTIFY.
"""
