"""What a file is, judged by its bytes, and what to call it."""

import codecs
import re
import unicodedata
from pathlib import PurePosixPath

TEXT = "text/plain"
UNKNOWN = "application/octet-stream"
SIGNATURES = {
    "image/png": re.compile(rb"\x89PNG\r\n\x1a\n"),
    "image/jpeg": re.compile(rb"\xff\xd8\xff"),
    "image/gif": re.compile(rb"GIF8[79]a"),
    "image/webp": re.compile(rb"RIFF.{4}WEBP", re.DOTALL),
    "application/pdf": re.compile(rb"(\xef\xbb\xbf)?\s{0,1024}%PDF-\d\.\d"),
}
#: UTF-32 comes first, because one of its marks begins with one of UTF-16's.
MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8-sig": (codecs.BOM_UTF8,),
}
#: The control characters that no editor or terminal leaves in a text file.
BINARY = re.compile(r"[\x00-\x06\x0e-\x19\x1c-\x1f]")
#: A file is judged by this much of its beginning.
SAMPLE_BYTES = 64 * 1024
#: This leaves room for a draft's suffix within the 255 bytes that a file system allows.
NAME_BYTES = 200
#: Control characters, line ends, halves of surrogate pairs, and the marks that make `gpj.exe` read `exe.jpg`.
UNSHOWN = re.compile("[\0-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def media_type(data: bytes) -> str:
    sample = data[:SAMPLE_BYTES]
    signed = next((kind for kind, signature in SIGNATURES.items() if signature.match(sample)), None)
    # An image never passes for text, whereas a text may begin with "GIF89a", and a PDF may be all ASCII.
    if signed == "application/pdf" or BINARY.search(_decoded(sample)):
        return signed or UNKNOWN
    return TEXT


def as_text(data: bytes) -> str:
    """A text file's content, with line feeds."""
    return _decoded(data).replace("\r\n", "\n").replace("\r", "\n")


def _decoded(data: bytes) -> str:
    if encoding := _unicode_encoding(data):
        return data.decode(encoding, "replace")
    try:
        return data.decode()
    except UnicodeDecodeError:
        text = data.decode(errors="replace")
    # A log that was cut in the middle of a character is still UTF-8.
    beyond_ascii = len(text) - len(text.encode("ascii", "ignore"))
    return text if 2 * text.count("\ufffd") < beyond_ascii else data.decode("cp1252", "replace")


def _unicode_encoding(data: bytes) -> str | None:
    """Without a mark, UTF-16 shows by the zero byte in each Latin letter, digit and space."""
    for encoding, marks in MARKS.items():
        if data.startswith(marks):
            return encoding
    sample = data[:SAMPLE_BYTES]
    for encoding, high_bytes in ("utf-16-le", sample[1::2]), ("utf-16-be", sample[::2]):
        if len(data) % 2 == 0 and 2 * high_bytes.count(0) > len(high_bytes):
            return encoding
    return None


def plain_name(given: str, media_type: str) -> str:
    """The name without folders, on one line, and short enough to save. A file with none is given one."""
    name = UNSHOWN.sub("_", unicodedata.normalize("NFC", re.split(r"[/\\]", given)[-1])).strip()
    if not name.strip("."):
        family, _, subtype = media_type.partition("/")
        extension = {TEXT: "txt", UNKNOWN: "bin"}.get(media_type, subtype)
        return f"{'image' if family == 'image' else 'file'}.{extension}"
    if len(name.encode()) <= NAME_BYTES:
        return name
    suffix = PurePosixPath(name).suffix[:16]
    return name.encode()[: NAME_BYTES - len(suffix.encode())].decode(errors="ignore") + suffix
