"""Nothing needs sticky routing, and a race between workers has one winner."""

import random
from collections import Counter
from functools import partial

import psutil

from tests.faults.clients import ask_fake, together
from tests.support.client import wait_for
from tests.support.reader import Reader
from tests.support.scripted import counted, script
from tests.support.server import alive


def test_another_worker_streams_a_turn_live_and_resumes_it(cluster, gate):
    owner, other = cluster
    ids = owner.prompt(script(["count", 50], gate.step, ["count", 500]))

    with other.stream(ids) as live, other.stream(ids, cursor=0) as early:
        while early.text != counted(50):
            next(early)
        gate.open()
        resumed = other.stream(ids, cursor=21).finish()

        assert live.finish().text == counted(50) + counted(500)
    assert resumed.text == live.text.removeprefix(counted(20))
    assert cluster.node_of(ids) is owner


def test_a_reconnect_storm_gives_every_reader_every_event_once(cluster):
    turns = [node.prompt(script(["count", 300, 0.01])) for node in [*cluster] * 2]
    readers = [Reader(cluster, turns[seed % 4], seed=seed, hang_up_within=30) for seed in range(24)]

    together(*(reader.finish for reader in readers))

    assert {(reader.text, reader.last.event) for reader in readers} == {(counted(300), "done")}
    assert sum(reader.connections for reader in readers) > 300


def test_a_cancel_at_another_worker_stops_the_tools_process(cluster):
    owner, other = cluster
    code = "tool = subprocess.Popen(['sleep', '300']); say(str(tool.pid)); tool.wait()"
    with ask_fake(owner, code) as stream:
        tool = psutil.Process(int(stream.until("text-delta").data["text"]))

        other.cancel(stream.ids)

        assert stream.until("done").data["finish_reason"] == "cancelled"
    assert not alive(tool)


def test_racing_prompts_run_one_at_a_time_in_the_order_that_they_were_accepted(cluster):
    session = cluster.nodes[0].turn("first").session_id
    nodes = [*cluster] * 4

    streams = together(
        *(
            partial(node.turn, script(f"{number}:", ["sleep", 0.05], "end"), session_id=session)
            for number, node in enumerate(nodes)
        )
    )

    assert [stream.text for stream in streams] == [f"{number}:end" for number in range(8)]
    accepted = sorted(streams, key=lambda stream: cluster.turn(stream.ids).id)
    answers = [text for role, text in nodes[1].history(session) if role == "assistant"]
    assert answers == ["first", *(stream.text for stream in accepted)]


def test_of_racing_prompts_that_will_not_wait_one_gets_the_session(cluster, gate):
    body = {"text": gate.between(), "session_id": "contested", "on_busy": "reject"}

    responses = together(*(partial(node.post, "/api/chat/prompt", body) for node in [*cluster] * 4))
    gate.open()

    assert Counter(response.status_code for response in responses) == {200: 1, 409: 7}


def test_of_racing_prompts_that_interrupt_only_the_last_is_answered(cluster, gate):
    session = cluster.nodes[0].turn("first").session_id
    interrupt = {"session_id": session, "on_busy": "interrupt"}

    turns = together(*(partial(node.prompt, gate.between(), **interrupt) for node in [*cluster] * 4))
    *replaced, last = sorted(turns, key=lambda ids: cluster.turn(ids).id)

    for ids in replaced:
        cluster.await_status(ids, "cancelled")
    gate.open()
    assert Reader(cluster, last).finish().text == "before after"


def test_racing_repeats_of_an_idempotency_key_start_one_turn(cluster):
    sessions = cluster.rows("sessions")
    for key in map(str, range(5)):
        send = {"json": {"text": "once"}, "headers": {"Idempotency-Key": key}}

        responses = together(*(partial(node.post, "/api/chat/prompt", **send) for node in [*cluster] * 3))

        assert len({(response.status_code, response.text) for response in responses}) == 1
        assert Reader(cluster, responses[0].json()).finish().text == "once"
    assert cluster.rows("sessions") == sessions + 5


def test_cancels_that_race_each_other_and_the_turns_own_end_leave_one_ending(cluster):
    chance, session = random.Random(5), cluster.nodes[0].turn("first").session_id
    for _ in range(12):
        text = script(["count", length := chance.randint(1, 60), 0.002])
        turns = [chance.choice(cluster.nodes).prompt(text, session_id=session) for _ in range(2)]
        streams = [chance.choice(cluster.nodes).stream(ids) for ids in turns]

        together(*(partial(node.cancel, ids) for node in cluster for ids in turns))

        for stream in streams:
            reason = stream.finish().last.data["finish_reason"]
            assert counted(length).startswith(stream.text)
            assert reason == "cancelled" or stream.text == counted(length)
            assert cluster.turn(stream.ids).status == {"stop": "completed"}.get(reason, reason)


def test_of_racing_answers_to_an_approval_one_counts_and_the_agent_obeys_it(cluster):
    chance = random.Random(7)
    for owner in [*cluster] * 4:
        answers = [(node, chance.random() < 0.5) for node in [*cluster] * 3]
        with owner.start(script(["approve", "call"])) as stream:
            stream.until("permission-request")

            responses = together(*(partial(node.respond, stream.ids, "call", yes) for node, yes in answers))

            stream.finish()
        assert Counter(response.status_code for response in responses) == {200: 1, 409: 5}
        [winner] = [yes for (_, yes), response in zip(answers, responses, strict=True) if response.ok]
        assert stream.text == ("allowed " if winner else "refused ")
        assert [each["approved"] for each in stream.data("permission-resolved")] == [winner]


def test_an_approval_that_races_a_cancel_runs_the_tool_only_if_it_was_accepted(cluster):
    owner, other = cluster
    for answering, cancelling in [(owner, other), (other, owner), (other, other)] * 2:
        with owner.start(script(["approve", "call"], ["sleep", 300])) as stream:
            stream.until("permission-request")

            response, _ = together(
                partial(answering.respond, stream.ids, "call", True), partial(cancelling.cancel, stream.ids)
            )

            assert stream.until("done").data["finish_reason"] == "cancelled"
        assert (response.status_code, stream.text) in {
            (200, "allowed "),
            (200, "refused "),
            (409, "refused "),
        }


def test_a_sessions_turns_go_to_its_warm_process_whichever_worker_is_asked(cluster):
    owner, other = cluster
    first = ask_fake(owner).finish()

    later = [ask_fake(node, session_id=first.session_id).finish() for node in (other, owner, other)]

    assert [stream.text for stream in later] == [first.text] * 3


def test_a_warm_process_that_missed_a_turn_never_answers_again(cluster):
    owner, other = cluster
    first = ask_fake(owner).finish()
    stale = psutil.Process(int(first.text))
    with cluster.frozen(owner):
        second = ask_fake(other, session_id=first.session_id).finish()

    third = ask_fake(owner, session_id=first.session_id).finish()

    assert third.text == second.text != first.text
    wait_for(lambda: not alive(stale))


def test_a_keys_rate_limit_holds_across_workers(launch):
    nodes = launch().nodes
    key = nodes[0].user("ann", "--rpm", "5").headers

    responses = together(
        *(partial(node.post, "/api/chat/prompt", {"text": "hello"}, headers=key) for node in nodes * 6)
    )

    assert Counter(response.status_code for response in responses) == {200: 5, 429: 7}
