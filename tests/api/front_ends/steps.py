"""Steps for the `scripted` agent, and a file, that both protocols' tests use."""

from base64 import b64encode

#: As much of a PNG as it takes to be judged one.
PNG = b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(17)


def encoded(data):
    return b64encode(data).decode()


def call(name):
    return ["event", "ToolCall", name, name, {}]


def result(name):
    return ["event", "ToolResult", name, name, f"{name} ran"]


def think(text):
    return ["event", "Reasoning", text]


def retract(length):
    return ["event", "Retraction", length]
