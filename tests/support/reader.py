"""A client of the chat API that reads a turn through any cut in its stream."""

import random
import time

import requests
import urllib3

from tests.support.client import Stream

CUT_OFF = (requests.RequestException, urllib3.exceptions.HTTPError, OSError)
ENDINGS = ("done", "agent-error")


class Reader(Stream):
    """Reads one turn to its end. Whenever it is cut off it comes back with its cursor, to any node."""

    def __init__(self, nodes, ids, *, seed=0, hang_up_within=None, consecutive=True):
        """With `hang_up_within`, it also leaves by itself after a random number of frames."""
        self.ids = ids
        self.frames = []
        self._consecutive = consecutive
        self.connections = 0
        self._unread = self._read_on(list(nodes), ids, random.Random(seed), hang_up_within)

    def close(self):
        self._unread.close()

    def _read_on(self, nodes, ids, chance, hang_up_within):
        deadline, node = time.monotonic() + 200, nodes[0]
        while time.monotonic() < deadline:
            frames_left = chance.randint(1, hang_up_within) if hang_up_within else -1
            for frame in self._visit(node, ids):
                assert frame.event != "error", frame
                step = 1 if frame.id is None else frame.id - self.cursor
                assert step == 1 or (step > 1 and not self._consecutive), f"{frame} came after {self.cursor}"
                self.frames.append(frame)
                yield frame
                if frame.event in ENDINGS:
                    return
                if not (frames_left := frames_left - 1):
                    break
            node = chance.choice(nodes)
        raise AssertionError(f"the turn did not end: {self.frames[-3:]}")

    def _visit(self, node, ids):
        self.connections += 1
        path, headers = f"/api/chat/stream/{ids['stream_id']}", {"Last-Event-ID": str(self.cursor)}
        try:
            with node.get(path, headers=headers, stream=True) as response:
                if response.status_code != 503:
                    yield from Stream(response)
                    return
        except CUT_OFF:
            pass
        time.sleep(0.1)
