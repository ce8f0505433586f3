"""Handing over, moving and removing what is kept of a user.

Start with `deletion.py`. `transcripts.py` erases what runtimes keep, and `erasure.py` builds on both.
"""
