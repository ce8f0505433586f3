"""Each file reaches the agent natively, quoted or saved, or else its prompt is refused."""

import json
import re
from pathlib import Path

import pytest

from tests.support.client import wait_for
from tests.support.files import pdf, png
from tests.support.server import GUNICORN, Server

HOST = """
import json
from turnwire import create_app
from turnwire.adapters import Adapter, Text

class Reader(Adapter):
    def run(self, turn):
        def given(message):
            return [message.text, *([each.name, len(turn.read(each))] for each in message.attachments)]

        prompts = [message for message in turn.history(None) if message.role == "user"]
        yield Text(json.dumps([*map(given, prompts), given(turn)]))

class Plain(Reader):
    has_own_tools = False

class Seeing(Plain):
    def takes(self, attachment):
        return attachment.kind == "image"

app = create_app(agents={"reader": Reader(), "plain": Plain(), "seeing": Seeing()})
"""


@pytest.fixture(scope="module")
def host(tmp_path_factory):
    folder = tmp_path_factory.mktemp("delivery")
    (folder / "host.py").write_text(HOST)
    with Server(folder, command=[*GUNICORN[:-1], "host:app"], max_prompt_characters=100_000) as server:
        yield server


def send(host, agent, text, *files, **fields):
    """Returns the session's id, and each prompt that the agent was given, as its text and then its files."""
    attachments = [host.upload(*file) for file in files]
    turn = host.turn(text, agent_name=agent, attachments=attachments, **fields)
    return turn.session_id, json.loads(turn.text)


def saved_at(text):
    return Path(re.search("It is saved at (.*)", text)[1])


def test_files_alone_are_a_prompt_that_shows_in_history_and_gives_the_title(host):
    session_id, given = send(host, "seeing", "", ("cat.txt", png()))

    assert given == [["", ["cat.txt", len(png())]]]
    [part] = host.messages(session_id)[0]["parts"]
    assert host.get(f"/api/files/{part['data'].pop('file_id')}").content == png()
    assert part["data"] == {"type": "file", "name": "cat.txt", "size": len(png()), "mime_type": "image/png"}
    assert host.get(f"/api/sessions/{session_id}").json()["title"] == "cat.txt"
    assert host.get(f"/api/chat/conversations/{session_id}").json()["messages"][0]["content"] == "cat.txt"


def test_text_is_quoted_to_the_agent_in_a_block_that_it_cannot_close(host):
    session_id, given = send(host, "plain", "Sum up", ("a.md", "größe\r\n```\r\n".encode("utf-16")))

    assert given == [['Sum up\n\nThe user attached the file "a.md":\n````\ngröße\n```\n````']]
    assert host.history(session_id)[0] == ("user", "Sum up")


def test_an_agent_with_tools_finds_the_rest_in_its_workspace_until_the_session_goes(host):
    long_text = ("é\r\n" * 40_000).encode("cp1252")
    session_id, [[text]] = send(host, "reader", "", ("../bill.pdf", pdf()), ("long.csv", long_text))
    bill, table = map(saved_at, text.split("\n\n"))

    assert (bill.read_bytes(), table.read_text()) == (pdf(), "é\n" * 40_000)
    assert bill.is_relative_to(host.projects / "default/.attachments")
    assert host.request("DELETE", f"/api/sessions/{session_id}").ok
    wait_for(lambda: not bill.parents[1].exists())


def test_the_copy_of_a_file_goes_with_the_message_that_had_it(host):
    session_id, [[kept]] = send(host, "reader", "", ("kept.pdf", pdf("kept")))
    _, [_, [dropped]] = send(host, "reader", "", ("dropped.pdf", pdf("dropped")), session_id=session_id)

    edit = {"session_id": session_id, "message_id": host.messages(session_id)[2]["id"]}
    host.stream(host.post("/api/chat/edit", edit | {"text": "Never mind", "attachments": []}).json()).finish()

    assert (saved_at(kept).exists(), saved_at(dropped).exists()) == (True, False)


@pytest.mark.parametrize(
    ("data", "reason"),
    [(png(), "no images"), (pdf(), "no PDFs"), (bytes(9), "is not text"), (b"a" * 100_000, "longer than")],
    ids=["image", "pdf", "other", "long text"],
)
def test_a_file_with_no_way_to_the_agent_refuses_the_prompt(host, data, reason):
    session_id, _ = send(host, "plain", "Hi")
    body = {"text": "Look", "session_id": session_id, "attachments": [host.upload("mine", data)]}
    response = host.post("/api/chat/prompt", body)

    assert (response.status_code, reason in response.json()["detail"]) == (400, True)
    assert (response.json()["code"], response.json()["file_name"]) == ("file_not_taken", "mine")
    assert len(host.messages(session_id)) == 2


def test_after_a_switch_each_agent_gets_an_earlier_file_in_its_own_way(host):
    session_id, _ = send(host, "seeing", "Look", ("cat.png", png()))
    first = {
        agent: send(host, agent, "And now?", session_id=session_id)[1][0]
        for agent in ("reader", "plain", "seeing")
    }

    assert saved_at(first["reader"][0]).read_bytes() == png()
    assert first["plain"] == ['Look\n\nThe user attached the file "cat.png", which cannot be shown to you.']
    assert first["seeing"] == ["Look", ["cat.png", len(png())]]
