"""The protocols: one blueprint each, in a file or a folder. A route parses, calls the engine and renders.

Start with `chat`, the native protocol, or with `talkifai.py`, a whole protocol in one file.
"""
