"""A prompt as a list of blocks. Text has one form in every runtime's protocol, and files have their own."""

from base64 import b64encode
from collections.abc import Callable, Sequence

from ..concurrency import breathe
from .attachments import Attachment
from .history import Message, name_of
from .reading.json_values import Json
from .turn import Turn

#: A multiple of three, so that only the last piece is padded. Encoding holds the interpreter's lock, so a
#: thread would not spare the other streams.
PIECE_BYTES = 3 * 2**18


def text_blocks(*texts: str) -> list[Json]:
    """Providers refuse an empty one."""
    return [{"type": "text", "text": text} for text in texts if text]


def file_blocks(
    block: Callable[[Attachment], Json], files: Sequence[Attachment], earlier: Sequence[Message] = ()
) -> list[Json]:
    """The files of the `earlier` messages and then the prompt's own, each after its name.

    Some runtimes drop a file that their model cannot take, and the name is then all that the model gets.
    """
    sent = {each: " to an earlier message" for message in earlier for each in message.attachments}
    blocks = []
    for attachment, where in (sent | dict.fromkeys(files, "")).items():
        label = f"[The user attached {name_of(attachment)}{where}. If you cannot see it, say so.]"
        blocks += [*text_blocks(label), block(attachment)]
    return blocks


def in_base64(turn: Turn, attachment: Attachment, prefix: str = "") -> str:
    data, pieces = memoryview(turn.read(attachment)), [prefix]
    for start in range(0, len(data), PIECE_BYTES):
        pieces.append(b64encode(data[start : start + PIECE_BYTES]).decode())
        breathe()
    return "".join(pieces)


def data_url(turn: Turn, attachment: Attachment) -> str:
    return in_base64(turn, attachment, f"data:{attachment.media_type};base64,")
