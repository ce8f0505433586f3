"""A TCP relay on loopback that a test can cut, as a network would."""

import select
import socket
import threading
from contextlib import suppress
from socketserver import BaseRequestHandler, ThreadingTCPServer


class Cable(ThreadingTCPServer):
    def __init__(self, port):
        super().__init__(("127.0.0.1", 0), _Relay)
        self.url = f"http://127.0.0.1:{self.server_address[1]}"
        self.target = ("127.0.0.1", port)
        self.clients = []
        self.plugged = True

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.01,)).start()
        return self

    def __exit__(self, *error):
        self.shutdown()
        self.unplug()
        self.server_close()

    def unplug(self):
        self.plugged = False
        for client in self.clients:
            with suppress(OSError):
                client.shutdown(socket.SHUT_RDWR)

    def plug(self):
        self.plugged = True


class _Relay(BaseRequestHandler):
    def handle(self):
        cable, client = self.server, self.request
        cable.clients.append(client)
        with suppress(OSError), socket.create_connection(cable.target) as server:
            while cable.plugged:
                for source in select.select([client, server], [], [], 0.5)[0]:
                    if not (data := source.recv(65536)):
                        return
                    (server if source is client else client).sendall(data)
