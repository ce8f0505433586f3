"""The content of a user's message in chat completions."""

from ..attachments import Attachment
from ..blocks import data_url, text_blocks
from ..reading.json_values import Json
from ..turn import Turn

Content = str | list[Json]


def file_part(turn: Turn, attachment: Attachment) -> Json:
    if attachment.kind == "image":
        return {"type": "image_url", "image_url": {"url": data_url(turn, attachment)}}
    return {"type": "file", "file": {"filename": attachment.name, "file_data": data_url(turn, attachment)}}


def content(files: list[Json], text: str) -> Content:
    """Without files it is a plain string, which is all that some servers take."""
    return [*files, *text_blocks(text)] if files else text


def joined(first: Content, second: Content) -> Content:
    if isinstance(first, str) and isinstance(second, str):
        return f"{first}\n\n{second}"
    return [*_parts(first), *_parts(second)]


def _parts(said: Content) -> list[Json]:
    return text_blocks(said) if isinstance(said, str) else said
