"""The LiberClaw API's pending messages and files."""

import os
import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.client import wait_for
from tests.support.conversation import Conversation
from tests.support.mock_model import Fail
from tests.support.scripted import script

CHAT = "/api/v1/chat/scripted"
PENDING = f"{CHAT}/pending"


def pending(client, path=PENDING):
    return client.get(path).json()["messages"]


def test_pending_messages_are_handed_over_once_oldest_first_and_not_to_a_head(shop, user):
    messages = [{"content": "one", "source": "heartbeat"}, {"content": "two", "source": "background"}]
    left = user.post(PENDING, messages[0])
    assert (left.status_code, left.json()) == (202, {"status": "delivered"})
    user.post(PENDING, {"content": "two"})
    assert user.request("HEAD", PENDING).ok
    assert pending(shop.user()) == pending(user, "/api/v1/chat/billing/pending") == []
    assert [pending(user.elsewhere), pending(user)] == [messages, []]


def test_racing_collectors_on_two_workers_share_the_messages_out(user):
    def post_and_collect(number):
        client = [user, user.elsewhere][number % 2]
        client.post(PENDING, {"content": str(number)})
        return pending(client)

    with ThreadPoolExecutor(6) as pool:
        taken = [
            int(message["content"]) for some in pool.map(post_and_collect, range(30)) for message in some
        ]
    assert sorted(taken) == list(range(30))


@pytest.mark.parametrize("reply", ["All quiet.", Fail(400, "All quiet.")], ids=["answer", "failure"])
def test_a_background_turn_reports_to_pending_and_stays_out_of_the_history(user, model, reply):
    model.reply(reply)
    path = "/api/v1/chat/billing"
    started = user.post(f"{path}/pending", {"prompt": "Anything new?", "source": "heartbeat"})
    assert (started.status_code, started.json()) == (202, {"status": "started"})
    [message] = wait_for(lambda: pending(user.elsewhere, f"{path}/pending"))
    assert "All quiet." in message["content"]
    assert message["source"] == "heartbeat"
    assert user.get(f"{path}/history").json() == {"messages": []}


@pytest.mark.parametrize("watched", [False, True])
def test_only_an_answer_that_ended_unwatched_is_pending(user, tmp_path, watched):
    with user.sse("POST", CHAT, {"message": script("one ", ["wait_for", f"{tmp_path}/go"], "two")}) as stream:
        next(stream)
    again = user.elsewhere.sse("GET", f"{CHAT}/stream") if watched else None
    (tmp_path / "go").touch()
    if again:
        again.finish()
    user.wait_until_idle()
    assert pending(user) == ([] if watched else [{"content": "one two", "source": "background"}])


@pytest.mark.parametrize(
    "body", [{}, {"content": "a", "prompt": "b"}, {"content": ""}, {"prompt": 1}], ids=str
)
def test_a_pending_message_is_either_content_or_a_prompt(user, body):
    assert user.post(PENDING, body).status_code == 422
    assert pending(user) == []


@pytest.fixture
def folder(shop, tmp_path):
    folder = shop.server.projects / "default" / tmp_path.name
    folder.mkdir(parents=True)
    return folder


def announce(user, path):
    stream = user.sse("POST", CHAT, {"message": script(["event", "File", str(path)])}).finish()
    return next(frame.data for frame in stream.frames if frame.data["type"] == "file")


def test_a_file_is_an_attachment_for_the_user_whose_turn_announced_it(shop, user, folder):
    content = os.urandom(300_000)
    (folder / 'a"\r.html').write_bytes(content)
    (folder / "other.txt").write_text("never announced")
    url = announce(user, folder / 'a"\r.html')["url"]

    response = user.get(url)
    assert response.content == content
    assert response.headers["Content-Disposition"] == r'attachment; filename="a\"_.html"'
    assert response.headers["Content-Type"] == "application/octet-stream"
    assert user.request("HEAD", url).ok
    assert shop.server.get(url).status_code == 401
    assert shop.user().get(url).status_code == 404
    assert user.get(f"{url.rpartition('/')[0]}/other.txt").status_code == 404

    user.request("DELETE", CHAT)
    assert user.get(url).json()["error"]["code"] == "NOT_FOUND"


def test_a_file_outside_the_workspace_is_not_served(user, folder, tmp_path):
    (secret := tmp_path / "secret").write_text("secret")
    (folder / "link").symlink_to(secret)
    for path in (secret, os.path.relpath(secret, folder.parent), folder / "link"):
        assert announce(user, path) == {"type": "file", "path": str(path), "url": None}
    assert user.get(announce(user, f"{folder.name}/link")["url"]).status_code == 404
    climbing = os.path.relpath(secret, folder.parent).replace("/", "%2F")
    assert user.get(f"/api/v1/files/scripted/{climbing}").status_code == 404


@pytest.mark.parametrize("swap", ["nothing", "link", "linked folder", "pipe", "folder"])
def test_a_file_that_was_replaced_by_something_else_is_not_served(user, folder, tmp_path, swap):
    (tmp_path / "a.txt").write_text("secret")
    (file := folder / "a.txt").write_text("mine")
    url = announce(user, file)["url"]
    assert user.get(url).text == "mine"

    file.unlink()
    match swap:
        case "link":
            file.symlink_to(tmp_path / "a.txt")
        case "linked folder":
            shutil.rmtree(folder)
            folder.symlink_to(tmp_path)
        case "pipe":
            os.mkfifo(file)
        case "folder":
            file.mkdir()
    assert user.get(url).status_code == 404


def write(user, path, text, announce=True):
    """The link to the file, if the turn announces it."""
    stream = user.sse("POST", CHAT, {"message": script(["write", str(path), text, announce])}).finish()
    return next((frame.data["url"] for frame in stream.frames if frame.data["type"] == "file"), None)


@pytest.mark.parametrize("announced", [True, False])
def test_a_link_never_gives_what_another_user_wrote_over_the_file(shop, user, folder, announced):
    other = shop.user()
    url = write(user, folder / "report.txt", "mine")
    write(other, folder / "another.txt", "theirs")
    assert user.get(url).text == "mine"

    write(other, folder / "report.txt", "their report", announced)

    assert other.get(url).status_code == (200 if announced else 404)
    assert user.get(url).status_code == 404
    other.request("DELETE", CHAT)
    assert user.get(url).status_code == 404


def test_a_link_never_gives_what_another_users_running_turn_wrote(shop, user, folder):
    url = write(user, folder / "report.txt", "mine")
    other = shop.user()
    with other.start(
        script(["write", f"{folder}/report.txt", "theirs", False], "!", ["sleep", 600])
    ) as stream:
        stream.until("text-delta")
        assert user.get(url).status_code == 404
        other.cancel(stream.ids)


def test_a_version_that_two_users_announce_goes_to_neither(shop, user, folder):
    """That is how it looks when both write the file at the same moment."""
    other = shop.user()
    url = write(other, folder / "report.txt", "theirs")
    announce(user, folder / "report.txt")
    assert [each.get(url).status_code for each in (user, other)] == [404, 404]


def test_a_link_follows_the_users_own_changes_while_no_other_user_has_had_a_turn(serve):
    server = serve()  # in the shared shop, a turn of an earlier test may still be ending
    user, report = server.user("ada"), server.projects / "default/report.txt"
    url = write(user, report, "draft")
    write(user, report, "the final report", announce=False)
    assert user.get(url).text == "the final report"


def test_a_full_inbox_refuses_more_and_loses_nothing(serve):
    user = serve(max_pending_messages=2).user("ada")
    assert [user.post(PENDING, {"content": text}).status_code for text in "ab"] == [202, 202]

    for body in ({"content": "c"}, {"prompt": "c"}):
        refused = user.post(PENDING, body)
        assert refused.status_code == 429
        assert "max_pending_messages" in refused.json()["error"]["message"]

    assert [message["content"] for message in pending(user)] == ["a", "b"]
    assert user.post(PENDING, {"content": "c"}).ok


def test_a_conversation_in_human_mode_goes_on_though_nobody_collects_the_inbox(serve):
    user = serve(max_pending_messages=1).user("ada")
    conversation = Conversation(user)
    user.request("PATCH", f"{conversation.path}/mode", {"mode": "human"})

    assert all(user.post(PENDING, body).ok for body in ({"content": "a"}, {"content": "b"}, {"prompt": "c"}))

    wait_for(lambda: [text for _, text in conversation.history()] == ["a", "b", "c"])
    assert [message["content"] for message in pending(user)] == ["a"]


def test_a_pending_message_expires(serve):
    user = serve(max_pending_messages=1, pending_ttl_seconds=1, housekeeping_seconds=0.1).user("ada")
    assert user.post(PENDING, {"content": "old"}).ok
    wait_for(lambda: user.post(PENDING, {"content": "new"}).ok)
    assert {"content": "old", "source": "background"} not in pending(user)
