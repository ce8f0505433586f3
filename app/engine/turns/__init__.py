"""A turn, from the stored prompt to its ending.

Start with the table in `lifecycle.py`. `runner.py` claims this worker's turns, `run.py` runs one of them, and
`endings.py` ends or pauses it. `progress.py` reads from the journal what the next worker needs. `control.py`
is what a client can do to a turn, and `outage.py` stops one without the database. `leases.py` handles a
worker that died, `drain.py` one that is shutting down, and `succession.py` a server that is the last one.
`meter.py` counts a turn's tokens, and `reports.py` hands its answer to the host.
"""
