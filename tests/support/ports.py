"""Ports for the servers that tests start, safe from other tests that run at the same time."""

import socket


def free_port():
    """A loopback port that the kernel gives nobody else for a minute, and that a server can still bind.

    A closed connection leaves the port in TIME_WAIT, which only a socket with SO_REUSEADDR gets past.
    """
    with socket.create_server(("127.0.0.1", 0)) as listener:
        address = listener.getsockname()
        with socket.create_connection(address):
            listener.accept()[0].close()
    return address[1]
