"""A search finds the right sessions, at a cost that its text and its query cannot raise for other users."""

import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.databases import POSTGRES, only_sqlite
from tests.support.records import add_message, add_session
from tests.support.scripted import script
from tests.support.server import Server
from turnwire.engine.errors import Invalid
from turnwire.engine.history import search as searching


@pytest.fixture(scope="module", params=["sqlite", POSTGRES])
def server(request, tmp_path_factory):
    settings = {"database_timeout_seconds": 3, "database_pool_size": 4}
    if request.param == "postgres":
        settings["database_url"] = request.getfixturevalue("postgres").new_database()
    with Server(tmp_path_factory.mktemp("search"), **settings) as server:
        yield server


@pytest.fixture
def ada(server, request):
    return server.user(request.node.name)


def search(client, words, **query):
    return client.get("/api/sessions/search", params={"q": words, **query}, timeout=20)


def found(client, words, **query):
    return [each["session"]["id"] for each in search(client, words, **query).json()]


def say(client, *texts):
    """A session with these messages."""
    session_id = None
    for text in texts:
        session_id = client.turn(text, session_id=session_id).session_id
    return session_id


def test_all_words_are_found_in_any_order_and_quoted_ones_only_side_by_side(server, ada):
    together = say(ada, 'My red shoes are 5" wide')
    apart = say(ada, "The shoes came", "They are RED")
    chinese = say(ada, "我想申请退款，谢谢", "注文をキャンセルしたい")

    assert found(ada, "shoes red") == found(ada, "HOE  re") == [apart, together]
    assert found(ada, '"red shoes"') == found(ada, "wide “Red Shoes”") == found(ada, '5" my') == [together]
    assert found(ada, "退款") == found(ada, "キャンセル\u3000申") == [chinese]
    assert found(ada, '"shoes red"') == found(ada, "shoes green") == found(ada, "s%s") == []
    assert found(ada, '"came They"') == found(ada, "camethe") == []
    assert found(ada, "s_oes") == found(server.user("stranger"), "shoes") == []
    assert found(ada, "shoes red", offset=1) == [together]
    assert found(ada, "shoes red", limit=1) == [apart]


def test_every_word_and_every_letter_of_a_long_query_counts(ada):
    words = [f"w{number}x" for number in range(150)]
    session_id = say(ada, " ".join(words), "a" * 999 + "b")

    assert found(ada, " ".join(reversed(words))) == found(ada, "a" * 999 + "b") == [session_id]
    assert found(ada, " ".join([*words, "z"])) == found(ada, "a" * 999 + "c") == []


def test_words_are_found_across_a_long_session_and_the_snippet_is_as_typed(ada):
    session_id = say(ada, "First " + "é" * 400_000, "ß" * 400_000 + " The Needle. " + "y" * 100, "Last")

    [hit] = search(ada, "last needle first").json()

    assert hit["session"]["id"] == session_id
    assert hit["snippet"] == "ß" * 55 + " The Needle. " + "y" * 58
    assert found(ada, "last needle second") == []


@pytest.mark.parametrize(("millions", "searches"), [(2, 12), (20, 120)])
def test_searches_that_nearly_match_everywhere_hold_up_no_other_user(server, ada, millions, searches):
    bob = server.user(f"bob-{millions}")
    his = say(bob, "tomatoes")
    for _ in range(millions):
        ada.turn(script(["say", "a", 1_000_000]))
    queries = ["a" * 999 + "b", "b" + "a" * 999, "a" * 500 + "b" + "a" * 499] * (searches // 3)

    with ThreadPoolExecutor(searches) as pool:
        asked = [pool.submit(search, ada, words) for words in queries]
        while True:
            began = time.monotonic()
            assert bob.turn("hi").text == "hi"
            assert found(bob, "tomato") == [his]
            assert time.monotonic() - began < 5
            if all(each.done() for each in asked):
                break

    responses = [each.result() for each in asked]
    answered = [each.json() for each in responses if each.status_code != 429]
    assert len(answered) >= 12
    assert answered == [[]] * len(answered)


@pytest.fixture
def large(db):
    """A session of 40 MB, which ends in a needle."""
    session = add_session(db, message_count=40)
    for position in range(40):
        session.size += add_message(
            db, session, position, "a" * 1_000_000 + " needle" * (position == 39)
        ).size
    return session


@only_sqlite
def test_a_search_holds_little_of_a_large_session_at_a_time(db, large):
    tracemalloc.start()
    try:
        hits = searching.Searches(db).find("ann", [large], "needle", 50, 0)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()

    assert hits == [(large, "a" * 59 + " needle")]
    assert peak < 20_000_000


@only_sqlite
def test_a_search_that_takes_too_long_says_so_and_lets_the_next_one_run(db, large, monkeypatch):
    searches = searching.Searches(db)
    with monkeypatch.context() as patch, pytest.raises(Invalid, match="Try fewer words"):
        patch.setattr(searching, "LONGEST_SECONDS", 0.001)
        searches.find("ann", [large], "needle", 50, 0)

    assert searches.find("ann", [large], "aaa", 50, 0) == [(large, "a" * 63)]
