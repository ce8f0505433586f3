"""Each user's limits hold for all their keys, on two workers and both databases."""

from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime

import pytest

from tests.support.client import Client, wait_for
from tests.support.scripted import script
from turnwire.engine.users.limits import bounds

WAIT = script("begun", ["sleep", 60])


def spending(tokens):
    return script(["event", "Usage", tokens - 1, 1])


@pytest.fixture
def pair(serve, database_url):
    """Gives one user's clients of two workers, each with a key of its own, and a client of another user."""

    def start(**settings):
        servers = [serve(database_url=database_url, **settings) for _ in range(2)]
        return *(server.user("ann") for server in servers), servers[0].user("bob")

    return start


def at_once(clients, text):
    with ThreadPoolExecutor(len(clients)) as pool:
        return list(pool.map(lambda client: client.post("/api/chat/prompt", {"text": text}), clients))


def assert_limited(reply, setting, longest):
    assert (reply.status_code, f"({setting})" in reply.text) == (429, True), reply.text
    assert 1 <= int(reply.headers["Retry-After"]) <= longest


@pytest.mark.parametrize(("period", "days"), [("day", 1), ("month", 31)])
def test_a_spent_budget_refuses_on_every_worker_and_deleting_sessions_does_not_refill_it(pair, period, days):
    setting = f"user_tokens_per_{period}"
    one, two, bob = pair(**{setting: 100})
    sessions = [one.turn(spending(60)).session_id, two.turn(spending(40)).session_id]
    for session_id in sessions:
        assert one.request("DELETE", f"/api/sessions/{session_id}").ok

    for reply in at_once([one, two], "more"):
        assert_limited(reply, setting, days * 24 * 3600)

    assert bob.turn("mine").text == "mine"
    own = two.get("/api/chat/usage").json()
    assert (own[period]["tokens"], own[period]["limit"], own[period]["usage"]["output_tokens"]) == (
        100,
        100,
        2,
    )
    assert datetime.fromisoformat(own[period]["resets_at"]) > datetime.now(UTC)
    assert bob.get("/api/chat/usage").json()[period]["tokens"] < 10


def test_what_was_used_in_an_earlier_period_does_not_count(serve, db, database_url):
    server = serve(database_url=database_url, user_tokens_per_month=100)
    server.turn(spending(100))
    with db.transaction() as sql:
        sql.run("UPDATE ledger SET at = ?", bounds("month", sql.run("SELECT at FROM ledger")[0][0])[0] - 1)

    assert server.turn("again").text == "again"


def test_stopped_failed_stateless_and_unmetered_turns_all_count(serve):
    server = serve(user_tokens_per_day=10**6)
    long, totals = ["say", "word", 100], [0]

    def stop():
        stream = server.start(script(long, ["sleep", 60]))
        stream.until("text-delta")
        server.cancel(stream.ids)
        stream.finish()

    def delete_while_it_will_not_stop():
        with server.start(script(long, ["hang", 60])) as stream:
            stream.until("text-delta")
            server.request("DELETE", f"/api/sessions/{stream.session_id}")

    stateless = {"model": "scripted", "messages": [{"role": "user", "content": spending(100)}]}
    for spend in (
        stop,
        delete_while_it_will_not_stop,
        lambda: server.turn(script(long, ["fail", "no more"])),
        lambda: server.post("/v1/chat/completions", stateless),
        lambda: server.turn(script(long)),
    ):
        spend()
        totals.append(server.get("/api/chat/usage").json()["day"]["tokens"])
        assert totals[-1] - totals[-2] >= 100, spend


def test_a_report_that_cannot_be_true_counts_as_nothing_and_its_turn_still_ends(serve, database_url):
    server = serve(database_url=database_url)
    nan, session_id = float("nan"), None
    for report in [10**308], [2**64 - 1], [nan], [-5], [None], ["7"], [0, 0, 0, 0, 0, nan, {"a": 1}]:
        stream = server.turn(
            script(["event", "Usage", *report], ["event", "Usage", 1]), session_id=session_id
        )
        session_id = stream.session_id
        assert (stream.last.event, stream.last.data["usage"]["input_tokens"]) == ("done", 1), report


def test_a_turn_whose_worker_is_frozen_still_counts_when_its_session_is_deleted(serve, database_url):
    frozen, other = (serve(database_url=database_url, lease_seconds=600) for _ in range(2))
    with frozen.start(script(["say", "word", 100], ["sleep", 60])) as stream:
        stream.until("text-delta")
        frozen.workers[0].suspend()

        assert other.request("DELETE", f"/api/sessions/{stream.session_id}").ok

    assert other.get("/api/chat/usage").json()["day"]["usage"]["output_tokens"] == 100


def test_a_queued_prompt_does_not_run_once_the_turn_before_it_has_spent_the_budget(serve, tmp_path):
    server = serve(user_tokens_per_day=100)
    first = server.prompt(script(["wait_for", str(tmp_path / "go")], ["event", "Usage", 100]))
    queued = server.start("second", session_id=first["session_id"])

    (tmp_path / "go").touch()

    assert (queued.finish().text, queued.last.event) == ("", "agent-error")
    assert "user_tokens_per_day" in queued.last.data["error_message"]


def test_a_burst_on_two_workers_gets_exactly_user_rpm_turns_and_a_repeat_is_free(pair):
    one, two, bob = pair(user_rpm=6)

    def repeat():
        return one.post("/api/chat/prompt", {"text": "once"}, headers={"Idempotency-Key": "k"}).json()

    first = repeat()

    replies = at_once([one, two] * 8, "hi")

    assert sum(reply.ok for reply in replies) == 5
    assert_limited(next(reply for reply in replies if not reply.ok), "user_rpm", 60)
    assert repeat() == first
    assert bob.turn("mine").text == "mine"


def test_a_burst_on_two_workers_gets_exactly_max_turns_per_user_and_an_ending_makes_room(pair):
    one, two, bob = pair(max_turns_per_user=3)

    replies = at_once([one, two] * 8, WAIT)

    running = [reply.json() for reply in replies if reply.ok]
    assert len(running) == len(one.get("/api/sessions").json()) == 3
    queued = two.post("/api/chat/prompt", {"text": "hi", "session_id": running[0]["session_id"]})
    assert_limited(queued, "max_turns_per_user", 5)
    assert bob.turn("mine").text == "mine"
    assert two.turn("instead", session_id=running[0]["session_id"], on_busy="interrupt").text == "instead"
    wait_for(lambda: len(one.get("/api/chat/active").json()) == 2)
    assert one.turn("room").text == "room"


def test_a_session_token_spends_its_owners_allowance(serve):
    ann = serve(user_rpm=1).user("ann")
    opened = ann.post("/v1/chat/sessions", {"agent_id": "scripted"}).json()
    browser = Client(ann.url, opened["session_token"])
    ann.turn("hi")

    reply = browser.post(f"/v1/chat/sessions/{opened['conversation_id']}/messages", {"message": "hi"})

    assert_limited(reply, "user_rpm", 60)


@pytest.mark.parametrize(
    ("period", "now", "began", "ends"),
    [
        ("day", "2028-02-28T23:59:59.999", "2028-02-28", "2028-02-29"),
        ("month", "2028-02-29T12:00", "2028-02-01", "2028-03-01"),
        ("month", "2027-01-31T00:00", "2027-01-01", "2027-02-01"),
        ("month", "2026-12-01T00:00", "2026-12-01", "2027-01-01"),
    ],
)
def test_periods_follow_the_calendar_in_utc(period, now, began, ends):
    def milliseconds(text):
        return round(datetime.fromisoformat(text).replace(tzinfo=UTC).timestamp() * 1000)

    assert bounds(period, milliseconds(now)) == (milliseconds(began), milliseconds(ends))
