"""Clients stall, vanish, and hold connections that they do not use."""

import ctypes
import resource
import socket
import struct
from contextlib import ExitStack

import pytest

from tests.support.client import wait_for
from tests.support.databases import only_sqlite
from tests.support.reader import Reader
from tests.support.scripted import script
from turnwire.gunicorn import SPARE_CONNECTIONS

MiB = 2**20
#: Far more than the kernel buffers for one connection.
DELTAS, DELTA_BYTES = 400, 50_000
FLOOD = ["count", DELTAS, 0, DELTA_BYTES]
FLOODED = "".join(f"{number} " + "." * DELTA_BYTES for number in range(DELTAS))
SO_ATTACH_FILTER = 26


def connect(node, path=None):
    client = socket.socket()
    client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
    client.settimeout(60)
    client.connect(("127.0.0.1", node.port))
    if path:
        client.sendall(f"GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n".encode())
    return client


def never_read(node, ids):
    return connect(node, f"/api/chat/stream/{ids['stream_id']}?last_event_id=0")


def vanish(client):
    """Drop all that comes to this one socket of ours, as if its phone had left the network."""
    drop_all = ctypes.create_string_buffer(struct.pack("HBBI", 0x06, 0, 0, 0))
    client.setsockopt(socket.SOL_SOCKET, SO_ATTACH_FILTER, struct.pack("HP", 1, ctypes.addressof(drop_all)))


def test_readers_that_never_read_are_dropped_and_hold_up_nobody(launch, gate):
    owner, other = cluster = launch(write_timeout_seconds=3)
    ids = owner.prompt(script(gate.step, FLOOD))
    with never_read(owner, ids), never_read(other, ids):
        wait_for(lambda: all(node.count("viewers") for node in cluster))
        gate.open()

        assert Reader(cluster, ids).finish().text == FLOODED
        wait_for(lambda: not any(node.count("viewers") for node in cluster), what="both to be dropped")


def test_a_reader_that_pauses_within_the_write_timeout_misses_nothing(cluster):
    ids = cluster.nodes[0].prompt(script(FLOOD))
    streams = [node.stream(ids, cursor=0) for node in cluster]

    cluster.await_status(ids, "completed")

    assert [stream.finish().text == FLOODED for stream in streams] == [True, True]


def test_stalled_readers_of_a_large_answer_hold_little_of_it(launch):
    owner, other = cluster = launch(write_timeout_seconds=600)  # so that none is dropped before the count
    cluster.await_status(ids := owner.prompt(script(FLOOD)), "completed")
    before = other.worker.memory_info().rss

    with ExitStack() as stack:
        for _ in range(30):
            client = stack.enter_context(never_read(other, ids))
            while b"text-delta" not in client.recv(4096):
                continue
        assert other.count("viewers") == 30

        assert other.worker.memory_info().rss - before < 30 * 2 * MiB  # the answer is 19 MiB


@only_sqlite
def test_a_reader_that_vanishes_from_a_quiet_stream_is_dropped(launch, gate):
    [node] = launch(nodes=1, write_timeout_seconds=2)
    ids = node.prompt(gate.between())
    with never_read(node, ids) as client:
        wait_for(lambda: node.count("viewers"))

        vanish(client)

        wait_for(lambda: not node.count("viewers"), what="it to be dropped")
    gate.open()


@only_sqlite
@pytest.mark.parametrize("path", [None, "/health"], ids=["silent", "kept alive"])
def test_idle_connections_never_crowd_out_a_cancel(launch, gate, path):
    [node] = launch(nodes=1, max_streams=1)
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
    with node.start(gate.between()) as stream, ExitStack() as crowd:
        for _ in range(SPARE_CONNECTIONS + 200):
            crowd.enter_context(connect(node, path))

        abort = {"stream_id": stream.ids["stream_id"], "cancel": True}
        assert node.post("/api/chat/abort", abort, timeout=30).ok

        assert stream.until("done").data["finish_reason"] == "cancelled"
