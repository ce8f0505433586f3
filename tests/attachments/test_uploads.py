"""Uploads: their limits, how they are served, and when they go."""

import random
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.client import wait_for
from tests.support.files import png
from tests.support.scripted import script

UPLOAD = "/api/files/upload"
MiB = 2**20
DEMO = {"agent_name": "demo", "agents": {"demo": {"delay_seconds": 0}}}


def refusal(client, name, data):
    response = client.post(UPLOAD, files={"file": (name, data)})
    return response.status_code, response.json().get("code"), response.json().get("detail", "")


def test_a_file_of_the_largest_size_comes_back_whole_from_another_server(serve, database_url):
    first, second = serve(database_url=database_url), serve(database_url=database_url)
    data = random.Random(1).randbytes(20 * MiB)
    uploaded = first.upload("größe.bin", data)

    assert uploaded == {
        "file_id": uploaded["file_id"],
        "name": "größe.bin",
        "path": f"/api/files/{uploaded['file_id']}",
        "size": 20 * MiB,
        "mime_type": "application/octet-stream",
    }
    downloaded = second.get(uploaded["path"])
    assert downloaded.content == data
    assert "filename*=UTF-8''gr%C3%B6%C3%9Fe.bin" in downloaded.headers["Content-Disposition"]
    for excess in (b"!", bytes(MiB)):
        status, code, detail = refusal(first, "big.bin", data + excess)
        assert (status, code, "20 MiB (max_attachment_bytes)" in detail) == (413, "file_too_large", True)


@pytest.mark.parametrize(
    ("data", "served_as"),
    [
        (b"<script>alert(1)</script>", "application/octet-stream"),
        (b'<svg xmlns="http://www.w3.org/2000/svg" onload="alert(1)"/>', "application/octet-stream"),
        (png() + b"<script>alert(1)</script>", "image/png"),
    ],
    ids=["html", "svg", "image"],
)
def test_an_upload_is_never_served_as_a_page(server, data, served_as):
    uploaded = server.post(UPLOAD, files={"file": ("page.html", data, "text/html")}).json()
    headers = server.get(uploaded["path"]).headers
    assert (headers["Content-Type"], headers["X-Content-Type-Options"]) == (served_as, "nosniff")
    assert headers["Content-Disposition"] == "attachment; filename=page.html"
    assert headers["Content-Security-Policy"].startswith("sandbox")


@pytest.mark.parametrize(
    "options",
    [
        {"json": {"file": "text"}},
        {"data": png()},
        {"files": {"upload": ("a.png", png())}},
        {"files": [("file", ("a.png", png())), ("file", ("b.png", png()))]},
        {"data": b"--x\r\nbroken", "headers": {"Content-Type": "multipart/form-data; boundary=x"}},
    ],
    ids=["json", "bare", "another field", "two files", "broken"],
)
def test_anything_but_one_file_in_a_form_is_told_how_to_send_it(server, options):
    response = server.post(UPLOAD, **options)
    assert (response.status_code, "curl -F file=@" in response.json()["detail"]) == (400, True)


def test_a_page_of_an_allowed_origin_can_show_an_image_and_load_nothing_else(serve):
    server = serve(allowed_origins=["https://app.example"])
    form = {"files": {"file": ("cat.png", png())}, "headers": {"Origin": "https://app.example"}}
    url = server.post(UPLOAD, **form).json()["path"]
    assert url.startswith(f"{server.url}/api/files/")

    def as_image(path, page):
        headers = {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Mode": "no-cors", "Referer": page}
        return server.get(path.removeprefix(server.url), headers=headers).status_code

    assert as_image(url, "https://app.example/") == 200
    assert (
        as_image(url, "https://app.example.org/") == as_image("/api/sessions", "https://app.example/") == 403
    )


def test_an_empty_file_is_refused_by_name(server):
    assert refusal(server, "blank.txt", b"") == (400, "file_empty", "blank.txt is empty")


def test_each_user_has_their_own_room_and_gets_it_back(serve, database_url):
    limits = {"max_attachments_per_user": 3, "max_attachment_bytes_per_user": 100}
    server = serve(database_url=database_url, **limits, **DEMO)
    ann, bob = server.user("ann"), server.user("bob")
    sent = ann.turn("", attachments=[ann.upload("a", b"a" * 90)])
    unsent = ann.upload("b", b"b" * 10)

    assert ann.upload("b", b"b" * 10) == unsent
    assert "max_attachment_bytes_per_user" in refusal(ann, "c", b"c")[2]
    assert ann.request("DELETE", unsent["path"]).ok
    ann.upload("c", b"c" * 10)
    assert ann.request("DELETE", f"/api/sessions/{sent.session_id}").ok
    ann.upload("d", b"d" * 90)

    with ThreadPoolExecutor(8) as pool:
        codes = [each[1] for each in pool.map(lambda number: refusal(bob, str(number), b"x"), range(8))]
    assert (codes.count(None), codes.count("storage_full")) == (3, 5)


def test_a_key_for_some_agents_reaches_only_its_own_uploads_and_those_of_its_sessions(serve, database_url):
    server = serve(database_url=database_url, **DEMO)
    full, limited = server.user("mia"), server.user("mia", "--rpm", "0", "--agent", "demo")
    files = {name: full.upload(name, b"text") for name in ("unsent", "demo", "scripted")}
    for agent in "demo", "scripted":
        full.turn("Hi", agent_name=agent, attachments=[files[agent]])
    files["own"] = limited.upload("unsent", b"text")

    assert [name for name, file in files.items() if limited.get(file["path"]).ok] == ["demo", "own"]
    assert all(full.get(file["path"]).ok for file in files.values())


def test_a_prompt_is_refused_whole_if_it_has_too_many_files_or_a_missing_one(server):
    files = [server.upload(str(number), b"text") for number in range(11)]
    for attachments, code in (files, "too_many_files"), ([files[0], {"file_id": "x"}], "file_not_found"):
        body = {"text": "Hi", "session_id": code, "attachments": attachments}
        response = server.post("/api/chat/prompt", body)
        assert (response.status_code, response.json()["code"]) == (400, code)
        assert server.get(f"/api/sessions/{code}").status_code == 404


def test_an_entry_that_names_no_upload_is_not_read_and_its_sender_is_told(server):
    entries = [{"path": str(server.database), "name": "turnwire.db"}]
    turn = server.turn("Hi", attachments=entries)
    assert (turn.text, "without a file_id is not sent" in turn.ids["hint"]) == ("Hi", True)

    edit = {"session_id": turn.session_id, "message_id": server.messages(turn.session_id)[0]["id"]}
    for path, fields in ("/api/chat/prompt", {}), ("/api/chat/edit", edit):
        response = server.post(path, {"attachments": entries, **fields})
        assert (response.status_code, "without a file_id" in response.text) == (400, True)


def test_a_server_can_take_no_files_at_all(serve):
    server = serve(max_attachments=0)
    assert "takes no files" in refusal(server, "a.png", png())[2]
    assert server.get("/api/chat/agents").json()[0]["attachments"] == {"max_bytes": 20 * MiB, "max_count": 0}


def test_a_file_stays_for_as_long_as_any_message_has_it_and_no_longer(serve, db, database_url):
    soon = {"unused_attachment_ttl_seconds": 2, "housekeeping_seconds": 0.2}
    server = serve(database_url=database_url, **soon, **DEMO)
    sent = server.upload("sent.png", png())
    first, second = (server.turn("", attachments=[sent]).session_id for _ in range(2))
    unused = server.upload("unused.png", png())

    def stored():
        return {file_id for (file_id,) in db.run("SELECT attachment_id FROM attachment_chunks")}

    assert server.request("DELETE", sent["path"]).ok
    assert server.request("DELETE", f"/api/sessions/{first}").ok
    wait_for(lambda: stored() == {sent["file_id"]})
    assert (server.get(unused["path"]).status_code, server.get(sent["path"]).content) == (404, png())

    assert server.post("/api/chat/messages/truncate", {"conversation_id": second, "count": 2}).ok
    assert server.get(sent["path"]).status_code == 404
    wait_for(lambda: not stored())


def test_what_a_session_wrote_is_listed_with_its_answer_and_can_be_downloaded(server):
    turn = server.turn(script(["write", "my report.html", "<b>done</b>"], ["write", "unsaid", "x", False]))
    files, answer = f"/api/sessions/{turn.session_id}/files", server.messages(turn.session_id)[-1]

    assert server.get(files).json() == [
        {"path": "my report.html", "name": "my report.html", "message_id": answer["id"]}
    ]
    report = server.get(f"{files}/my report.html")
    assert (report.text, report.headers["Content-Type"]) == ("<b>done</b>", "application/octet-stream")
    other = f"/api/sessions/{server.turn('Hi').session_id}/files"
    for path in f"{files}/unsaid", f"{files}/..%2Fdefault%2Funsaid", f"{other}/my report.html":
        assert server.get(path).status_code == 404
