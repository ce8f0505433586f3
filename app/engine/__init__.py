"""Sessions, turns, the journal and approvals. The engine knows neither Flask nor any wire format.

Start with `engine.py`, which puts the parts together. This level holds what a blueprint calls, such as
`admission.py` for a new prompt, and what all parts share, such as `worker.py`, the timers in `wheel.py` and
the limits in `crowd.py`. The folders hold the rest.
"""
