"""The files that users send with their prompts.

Start with `uploads.py`, which keeps them in the database. `media.py` says what a file is, and `delivery.py`
gets each one to an agent in a way that this agent can take.
"""
