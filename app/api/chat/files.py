"""The files that users attach to their prompts, and those that agents write."""

from flask import Response
from typing_extensions import TypedDict

from ...adapters import Attachment
from ...engine.attachments.media import UNKNOWN
from ...engine.errors import FileNotFound
from ...web import files
from ...web.call import Call
from ...web.files import FILES, Upload
from ...web.problems import Problem
from .protocol import OK, Ok, blueprint


class AttachedFile(TypedDict):
    file_id: str
    name: str
    size: int
    mime_type: str


class Uploaded(AttachedFile):
    #: Where to download it.
    path: str


def show(attachment: Attachment) -> AttachedFile:
    return {
        "file_id": attachment.id,
        "name": attachment.name,
        "size": attachment.size,
        "mime_type": attachment.media_type,
    }


@blueprint.operation("POST", f"{FILES}/upload")
def upload_file(call: Call, upload: Upload) -> Uploaded:
    """Store a file, for a prompt to name in its `attachments`."""
    attachment = call.engine.attachments.add(call.caller, upload.name, upload.data)
    return {**show(attachment), "path": files.url_of(attachment)}


def _attachment(call: Call, file_id: str) -> Attachment:
    try:
        return call.engine.attachments.get(call.caller, file_id)
    except FileNotFound as error:  # in a prompt it is a 400, since a 404 there means the session
        raise Problem(404, str(error), cause=error) from None


@blueprint.operation("GET", f"{FILES}/<file_id>", is_image=True)
def get_file(call: Call, file_id: str) -> Response:
    """An attachment, byte for byte as it was sent."""
    attachment = _attachment(call, file_id)
    return files.send_attachment(call.connection, attachment, call.engine.attachments.chunks(attachment))


@blueprint.operation("DELETE", f"{FILES}/<file_id>")
def delete_file(call: Call, file_id: str) -> Ok:
    """Delete an upload. One that has been sent stays for as long as its messages."""
    call.engine.attachments.discard(_attachment(call, file_id))
    return OK


class WrittenFile(TypedDict):
    path: str
    name: str
    #: The answer of the turn that last wrote it. It is null until that turn ends.
    message_id: str | None


@blueprint.operation("GET", "/api/sessions/<session_id>/files")
def list_written(call: Call, session_id: str) -> list[WrittenFile]:
    """The files that the session's turns wrote, oldest first."""
    session = call.engine.sessions.get(call.caller, session_id)
    return [
        {"path": path, "name": path.rpartition("/")[2], "message_id": message_id}
        for path, message_id in call.engine.files.written_in(call.caller, session).items()
    ]


@blueprint.operation("GET", "/api/sessions/<session_id>/files/<path:path>", media_type=UNKNOWN)
def get_written(call: Call, session_id: str, path: str) -> Response:
    """A file that one of the session's turns wrote."""
    session = call.engine.sessions.get(call.caller, session_id)
    return files.send_written(call.connection, path, call.engine.files.open_in(call.caller, session, path))
