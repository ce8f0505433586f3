"""Steps for the `scripted` agent, and a file, that both protocols' tests use."""

from base64 import b64encode

from tests.support.files import png

PNG = png()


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
