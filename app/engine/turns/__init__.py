"""A turn, from the stored prompt to its ending.

Start with the table in `lifecycle.py`. `runner.py` claims this worker's turns, `run.py` runs one of them, and
`endings.py` ends or pauses it. `progress.py` reads from the journal what the next worker needs. `control.py`
is what a client can do to a turn. `leases.py` handles a worker that died, and `drain.py` a worker that is
shutting down. `estimates.py` counts a turn's tokens, and `reports.py` hands its answer to the host.
"""
