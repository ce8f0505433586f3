"""Serves a sandbox's relay or proxy on a port of our own network, for tests that need no sandbox."""

import socket
import threading
from contextlib import contextmanager

from turnwire.adapters.process.sandbox.allowance import MAX_CONNECTIONS, Allowance
from turnwire.adapters.process.sandbox.ports import serve
from turnwire.adapters.turn import Cancel


@contextmanager
def serving(answer, closed=None):
    closed, listener = closed or Cancel(), socket.create_server(("127.0.0.1", 0))
    port = listener.getsockname()[1]
    (
        thread := threading.Thread(target=serve, args=(listener, answer, Allowance(MAX_CONNECTIONS), closed))
    ).start()
    try:
        yield port
    finally:
        closed.request()
        thread.join()


def exchange(port, request):
    """All that comes back for these bytes."""
    with socket.create_connection(("127.0.0.1", port), timeout=30) as client, client.makefile("rb") as answer:
        client.sendall(request)
        return answer.read()
