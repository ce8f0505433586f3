"""The journal: each turn's numbered events, committed before any client sees them.

Start with `stored_events.py`, which lists the events. `writer.py` commits them in `batches.py`, and
`viewers.py` reads them from a cursor. `answers.py` serves protocols that need less than every event.
"""
