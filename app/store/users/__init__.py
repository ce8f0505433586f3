"""The tables that are kept for each user, and outlive the user's sessions. Start with `ledger.py`."""
