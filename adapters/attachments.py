"""A file that a user sent with a prompt."""

from dataclasses import dataclass
from typing import Literal

#: The image formats that the providers of models accept.
IMAGE_TYPES = ("image/png", "image/jpeg", "image/gif", "image/webp")


@dataclass(frozen=True, slots=True)
class Attachment:
    """`Turn.read` returns its bytes. It is stored with its message, so new fields need defaults."""

    id: str
    #: What the user called it: one line of text, without folders.
    name: str
    #: Judged by the bytes, whatever the name or the client says.
    media_type: str
    size: int

    @property
    def kind(self) -> Literal["image", "pdf", "text", "other"]:
        if self.media_type in IMAGE_TYPES:
            return "image"
        if self.media_type == "application/pdf":
            return "pdf"
        return "text" if self.media_type.startswith("text/") else "other"
