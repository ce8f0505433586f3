"""Reads values out of an agent's JSON, whatever shape it turns out to have."""

import json
from typing import Any

import orjson

Json = dict[str, Any]


def parse(line: bytes) -> Json | None:
    """The JSON object on a line, or None if there is none. Broken Unicode in it becomes U+FFFD."""
    if not line.lstrip().startswith(b"{"):
        return None
    try:
        message: Json = orjson.loads(line)
    except orjson.JSONDecodeError:
        try:
            # JavaScript writes half a surrogate pair wherever it has cut a string inside an emoji.
            loose = json.loads(line.decode(errors="replace"))
            message = orjson.loads(mend(json.dumps(loose, ensure_ascii=False)))
        except (ValueError, RecursionError):
            return None
    return message


def mend(text: str) -> str:
    """`text` with its surrogate pairs joined, and U+FFFD for the lone ones, which UTF-8 cannot hold."""
    return text.encode("utf-16-le", "surrogatepass").decode("utf-16-le", "replace")


def first_text(value: object, *keys: str) -> str:
    """The first of an object's `keys` that holds some text."""
    if not isinstance(value, dict):
        return ""
    return next((text for key in keys if isinstance(text := value.get(key), str) and text), "")


def table(parent: Json, key: str) -> Json:
    """The object under a key, or an empty one."""
    value = parent.get(key)
    return value if isinstance(value, dict) else {}


def count_in(value: object, key: str) -> int:
    """A count in an object, or 0."""
    count = value.get(key) if isinstance(value, dict) else None
    return count if isinstance(count, int) else 0


def content_text(content: object) -> str:
    """The text of a string, a content block, or a list of either. An image becomes `[image]`."""
    match content:
        case str(text) | {"text": str(text)}:
            return text
        case list(blocks):
            return "\n".join(filter(None, map(content_text, blocks)))
        case {"content": inner}:
            return content_text(inner)
        case {"type": "image" | "audio" | "document" as kind}:
            return f"[{kind}]"
        case _:
            return ""
