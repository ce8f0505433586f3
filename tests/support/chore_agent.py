"""An ACP agent that does chores, and obeys the note that it gets when its turn resumes.

It notes an overlap if an earlier agent of its turn is still alive. With the argument `alone`, which is for
sessions of one turn, it also checks that at its very first message. It cannot check any sooner, because a
worker that froze just before it started a process still starts it. That worker must then tell it nothing.
"""

import fcntl
import json
import os
import queue
import signal
import sys
import threading
import time

from tests.support import chores
from tests.support.fake_agent import SERVERS, SESSION, Mcp, say, send, update

#: The loss of its worker does not end it for this long.
ORPHAN_SECONDS = 120


def occupy(name):
    """The kernel drops the lock when its process dies, so no overlap is too short to be found."""
    place = os.open(f"{os.environ[chores.DIARY]}.locks/{name}", os.O_RDWR | os.O_CREAT)
    try:
        fcntl.flock(place, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        chores.note("overlap", name, os.environ["TURNWIRE_WORKER_TAG"], os.read(place, 100).decode())
    else:
        os.write(place, os.environ["TURNWIRE_WORKER_TAG"].encode())


class Agent:
    def __init__(self):
        self._messages = queue.SimpleQueue()
        self._cancelled = threading.Event()
        self._mcp = None

    def listen(self):
        for message in map(json.loads, sys.stdin):
            if message.get("method") == "session/cancel":
                self._cancelled.set()
            else:
                self._messages.put(message)
        time.sleep(ORPHAN_SECONDS)
        os._exit(1)

    def serve(self):
        while True:
            message = self._messages.get()
            match message.get("method"):
                case "initialize":
                    if "alone" in sys.argv:
                        occupy(os.environ["TURNWIRE_SESSION_TAG"])
                    result = {"protocolVersion": 1, "agentCapabilities": {"loadSession": True}}
                case "session/new" | "session/load":
                    SERVERS.update({server["name"]: server for server in message["params"]["mcpServers"]})
                    result = {"sessionId": SESSION}
                case "session/prompt":
                    self._work(message["params"]["prompt"][-1]["text"])
                    result = {"stopReason": "cancelled" if self._cancelled.is_set() else "end_turn"}
                case _:
                    continue
            send(id=message["id"], result=result)

    def _work(self, prompt):
        occupy(chores.MARK.findall(prompt)[-1][0])
        unbegun = chores.MARK.finditer(prompt.partition("These calls never began")[2])
        for step in [*(chores.step_at(mark[0]) for mark in unbegun), *chores.steps_after(prompt)]:
            if self._cancelled.is_set():
                return
            if step.tool is None:
                say(f"{step.mark} ")
                time.sleep(step.seconds)
            elif step.tool == "sh":
                self._run_own_tool(step)
            else:
                self._mcp = self._mcp or Mcp()
                if "stopped the turn" in self._mcp.call(step.tool, mark=step.mark):
                    self._cancelled.set()

    def _run_own_tool(self, step):
        call_id = os.urandom(6).hex()
        call = {"toolCallId": call_id, "title": "sh", "kind": "other", "rawInput": {"mark": step.mark}}
        options = [{"optionId": kind, "kind": kind} for kind in ("allow_once", "reject_once")]
        params = {"sessionId": SESSION, "toolCall": call, "options": options}
        send(id=call_id, method="session/request_permission", params=params)
        answer = self._messages.get()["result"]["outcome"]
        if answer["outcome"] == "cancelled":
            self._cancelled.set()
        if is_allowed := answer.get("optionId") == "allow_once":
            chores.note("ran", step.mark)
            time.sleep(step.seconds)
        status, output = ("completed", f"did {step.mark}") if is_allowed else ("failed", "It was denied.")
        update("tool_call_update", toolCallId=call_id, status=status, rawOutput=output)


def main():
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # so that it is still there if a successor does not wait
    agent = Agent()
    threading.Thread(target=agent.listen, daemon=True).start()
    try:
        agent.serve()
    except (BrokenPipeError, json.JSONDecodeError):  # its worker is gone, or the bridge to its functions
        time.sleep(ORPHAN_SECONDS)


if __name__ == "__main__":
    main()
