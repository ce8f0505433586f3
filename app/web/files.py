"""Files on the wire: uploaded in a form, sent inline as base64, and downloaded."""

import base64
import io
import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import BinaryIO
from urllib.parse import unquote_to_bytes

from flask import Response, request, send_file
from werkzeug.exceptions import RequestEntityTooLarge

from ..adapters import Attachment
from ..concurrency import breathe
from ..engine.attachments import media
from ..engine.attachments.uploads import too_large
from ..engine.errors import Invalid
from ..engine.users.keys import Caller
from ..settings import Settings
from .access import is_own
from .bodies import Receive
from .connection import Connection
from .responses import WRITE_BYTES, written
from .service import current_service

#: Where the chat API serves attachments.
FILES = "/api/files"
OWN_URL = re.compile(rf"[^?#]{{0,1000}}{FILES}/([0-9a-f-]{{36}})")
DATA_URL = re.compile(r"\s*data:([^,]{0,1000}),", re.IGNORECASE)
#: A stretch of a URL that does not end inside an escape.
URL_PIECE = re.compile(r".{1,16384}[^%]{0,2}", re.DOTALL)
NOT_FETCHED = "This server fetches no URL. Send the file itself, as a data: URL"
#: The room that a form has for its boundaries, its headers and any other fields.
FORM_BYTES = 64 * 1024
#: With these headers a browser runs nothing that is in a file, even if someone opens its URL.
INERT = {"X-Content-Type-Options": "nosniff", "Content-Security-Policy": "sandbox; default-src 'none'"}


@dataclass(slots=True)
class Upload:
    """The `file` of a multipart form."""

    name: str
    data: bytes


def read_upload(settings: Settings, receive: Receive) -> Upload:
    try:
        receive(settings.max_attachment_bytes + FORM_BYTES)
        files = request.files.getlist("file")
    except RequestEntityTooLarge:
        raise too_large(settings) from None
    if len(files) != 1:
        raise Invalid('Send one file, as the field "file" of a multipart form: curl -F file=@photo.png')
    return Upload(files[0].filename or "", files[0].read())


def inline(caller: Caller, content: str, name: str) -> Attachment:
    """Store a file that came as a `data:` URL or as base64, or find one by the URL that `url_of` gave it."""
    attachments = current_service().engine.attachments
    if own := OWN_URL.fullmatch(content):
        return attachments.get(caller, own[1])
    return attachments.add(caller, name, _decoded(content))


def linked(caller: Caller, url: str, name: str) -> Attachment:
    """As `inline`, for a field that holds only URLs, where a path such as `/a/b` must not pass for base64."""
    if not (DATA_URL.match(url) or OWN_URL.fullmatch(url)):
        raise Invalid(NOT_FETCHED)
    return inline(caller, url, name)


def _decoded(content: str) -> bytes:
    if prefix := DATA_URL.match(content):
        content = content[prefix.end() :]
        if not prefix[1].strip().lower().endswith(";base64"):
            return _unquoted(content)
    elif ":" in content:
        raise Invalid(NOT_FETCHED)
    # Encoders differ in their alphabet, in where they break lines, and in whether they pad.
    digits = _unquoted(content).translate(bytes.maketrans(b"-_", b"+/"), b" \t\r\n").rstrip(b"=")
    try:
        return base64.b64decode(digits + b"=" * (-len(digits) % 4), validate=True)
    except ValueError:
        raise Invalid("The file is not valid base64. Send it as data:TYPE;base64,DATA") from None


def _unquoted(content: str) -> bytes:
    """In pieces, since `unquote_to_bytes` makes objects of a few hundred bytes for each escape."""
    decoded = bytearray()
    for piece in URL_PIECE.finditer(content):
        decoded += unquote_to_bytes(piece[0])
        breathe()
    return bytes(decoded)


def url_of(attachment: Attachment) -> str:
    """For a page of another origin, the URL has our own in front."""
    root = (
        request.root_url.removesuffix("/")
        if request.origin and not is_own(request.origin)
        else request.script_root
    )
    return f"{root}{current_service().url_prefix}{FILES}/{attachment.id}"


def send_attachment(connection: Connection, attachment: Attachment, chunks: Iterable[bytes]) -> Response:
    """Only an image keeps its type, so that a page can show it."""
    media_type = attachment.media_type if attachment.kind == "image" else media.UNKNOWN
    response = _download(connection, attachment.name, media_type, chunks)
    response.content_length = attachment.size
    return response


def send_written(connection: Connection, path: str, file: BinaryIO) -> Response:
    """Send a file that an agent wrote, and close it."""
    name = re.sub(r"[\x00-\x1f\x7f]", "_", path.rpartition("/")[2])
    response = _download(connection, name, media.UNKNOWN, iter(partial(file.read, WRITE_BYTES), b""))
    response.call_on_close(file.close)
    return response


def _download(connection: Connection, name: str, media_type: str, chunks: Iterable[bytes]) -> Response:
    # Flask only spells the name: the WSGI server's file wrapper would wait for a stalled reader for ever.
    named = send_file(io.BytesIO(), media_type, as_attachment=True, download_name=name, conditional=False)
    headers = {"Content-Disposition": named.headers["Content-Disposition"], "Cache-Control": "no-cache"}
    return Response(written(connection, chunks), headers=headers | INERT, content_type=media_type)
