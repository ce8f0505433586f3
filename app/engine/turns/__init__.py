"""A turn, from the stored prompt to its ending.

Start with the table in `lifecycle.py`. `runner.py` claims and ends this worker's turns, `run.py` runs one
of them, and `control.py` is what a client can do to one. `leases.py` handles a worker that died, and
`drain.py` a worker that is shutting down. `estimates.py` counts a turn's tokens, and `reports.py` hands its
answer to the host.
"""
