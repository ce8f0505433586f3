"""Reads values out of an agent's JSON, whatever shape it turns out to have."""


def first_text(value: object, *keys: str) -> str:
    """The first of an object's `keys` that holds some text."""
    if not isinstance(value, dict):
        return ""
    return next((text for key in keys if isinstance(text := value.get(key), str) and text), "")


def tokens(value: object, key: str) -> int:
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
