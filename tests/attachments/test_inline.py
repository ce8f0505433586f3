"""Files that come inside the JSON of OpenAI's route."""

import base64
import socket
from urllib.parse import quote

import pytest

from tests.support.files import pdf, png

COMPLETIONS = "/v1/chat/completions"
MiB = 2**20


def data_url(data, media_type="image/png"):
    return f"data:{media_type};base64,{base64.b64encode(data).decode()}"


def image(url):
    return {"type": "image_url", "image_url": {"url": url, "detail": "low"}}


def complete(server, *parts, before=(), **options):
    messages = [*before, {"role": "user", "content": list(parts)}]
    return server.post(COMPLETIONS, {"model": "demo", "messages": messages}, **options)


def answer(response):
    assert response.ok, response.text
    return response.json()["choices"][0]["message"]["content"]


def test_images_and_files_arrive_as_what_their_bytes_are(server):
    bill = {"type": "file", "file": {"filename": "bill.pdf", "file_data": data_url(pdf(), "text/plain")}}
    uploaded = {"type": "file", "file": {"file_id": server.upload("a.txt", b"abc")["file_id"]}}

    assert answer(complete(server, image(data_url(png(), "image/jpeg")), bill, uploaded)).splitlines()[
        2:
    ] == [
        f"- `image.png` (image/png, {len(png())} bytes)",
        f"- `bill.pdf` (application/pdf, {len(pdf())} bytes)",
        "- `a.txt` (text/plain, 3 bytes)",
    ]


PICTURE = png(size=(9, 9), compressed=False) + b"\xfb\xff\xfe\xff"
SPELLINGS = {
    "bare": base64.b64encode(PICTURE).decode(),
    "in lines": "data:image/png;base64," + base64.encodebytes(PICTURE).decode(),
    "url-safe, unpadded": "DATA:;BASE64," + base64.urlsafe_b64encode(PICTURE).decode().rstrip("="),
    "escaped base64": "data:image/png;base64," + quote(base64.b64encode(PICTURE), safe=""),
    "escaped bytes": "data:image/png," + quote(PICTURE),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_file_is_read_however_its_encoder_spelled_it(server, spelling):
    assert f"(image/png, {len(PICTURE)} bytes)" in answer(complete(server, image(SPELLINGS[spelling])))


def test_a_url_is_refused_and_never_fetched(server):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.setblocking(False)
        for url in f"http://127.0.0.1:{listener.getsockname()[1]}/cat.png", f"file://{server.database}":
            response = complete(server, image(url))
            assert (response.status_code, "fetches no URL" in response.text) == (400, True)
        with pytest.raises(BlockingIOError):
            listener.accept()


def test_what_is_not_a_file_is_refused_with_the_reason(server):
    assistant = [{"role": "assistant", "content": [image(data_url(png()))]}]
    for response, reason in [
        (complete(server, image("data:image/png;base64,{image}")), "not valid base64"),
        (complete(server, image("cat.png")), "not valid base64"),
        (complete(server, {"type": "image_url", "url": data_url(png())}), "needs the field image_url"),
        (complete(server, {"type": "file", "file": {"filename": "a.pdf"}}), "file_data or file_id"),
        (complete(server, {"type": "file", "file": {"file_id": "file-abc"}}), "not found"),
        (complete(server, image(data_url(png())), before=assistant), "Only a user's message"),
    ]:
        assert (response.status_code, reason in response.text) == (400, True), response.text


def test_only_files_may_make_a_body_larger_than_its_limit(serve):
    server = serve(max_body_bytes=2000, max_attachment_bytes=MiB)

    assert "1,048,576 bytes" in answer(complete(server, image(data_url(bytes(MiB)))))
    for parts, limit in [
        ([{"type": "text", "text": '"url": "' + "x" * 2000}], "max_body_bytes"),
        ([image(data_url(bytes(MiB + 1)))], "max_attachment_bytes"),
        ([image(data_url(bytes(MiB)))] * 2, "max_attachment_bytes"),
    ]:
        response = complete(server, *parts)
        assert (response.status_code, limit in response.text) == (413, True)


def test_a_file_that_is_sent_again_with_the_history_is_stored_once(serve):
    server = serve(max_attachments_per_user=1)
    before = [
        {"role": "user", "content": [image(data_url(png()))]},
        {"role": "assistant", "content": "A cat"},
    ]
    for session_id in "first", "second":
        answer(complete(server, image(data_url(png())), before=before, headers={"X-Session-Id": session_id}))
        assert server.messages(session_id)[0]["parts"][0]["data"]["mime_type"] == "image/png"
