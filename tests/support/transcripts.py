"""Writes the lines of a runtime's transcript."""

import json

NOON, NOON_MS = "2026-05-01T12:00:00.250Z", 1777636800250


def line(role, content, kind=None, **marks):
    message = {"role": role, "content": content}
    return json.dumps({"type": kind or role, "timestamp": NOON, "message": message, **marks})
