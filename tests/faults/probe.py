"""The deployed gunicorn config, plus a socket on which each worker tells what it still holds."""

import gc
import json
import os
import traceback

from turnwire.gunicorn_conf import *  # noqa: F403

timeout = 200  # a worker that a test freezes is for that test to thaw


def post_worker_init(worker):
    import socket

    import gevent
    from greenlet import greenlet

    def greenlets():
        """Those that wait somewhere in a task of ours or in a request."""
        waiting = [each for each in gc.get_objects() if isinstance(each, greenlet) and each.gr_frame]
        stacks = {each: [frame.name for frame in traceback.extract_stack(each.gr_frame)] for each in waiting}
        return {each: " > ".join(names) for each, names in stacks.items() if {"logged", "handle"} & {*names}}

    def answer():
        while True:
            with listener.accept()[0] as asker:
                [engine] = worker.engines
                runner = engine._runner
                report = {
                    "greenlets": [stack for each, stack in greenlets().items() if each not in residents],
                    "runs": list(runner.runs),
                    "room taken": runner.capacity._turns + runner.capacity._processes,
                    "followed turns": list(runner.journal._followed),
                    "viewers": len(list(engine.viewers)),
                    "alarms": len(engine.worker.wheel._slot_of),
                    "streams": engine.worker.seats.taken,
                }
                asker.sendall(json.dumps(report).encode())

    gevent.sleep(0)  # the engine's own tasks start
    residents = greenlets()
    listener = socket.socket(socket.AF_UNIX)
    listener.bind(f"probe-{os.getpid()}")
    listener.listen()
    gevent.spawn(answer)
