"""An ACP agent for faults. Its prompt is Python, which it runs with the names in this module.

command = [sys.executable, "tests/support/fake_agent.py"]
prompt = "say('partial'); os._exit(3)"
"""

import json
import os
import signal
import subprocess
import sys
import time

SESSION = "fake-session"
#: The ways to log in, one of which is then needed, and more fields for the result of `session/new`.
LOGINS = json.loads(os.environ.get("FAKE_LOGINS", "[]"))
OPENED = json.loads(os.environ.get("FAKE_OPENED", "{}"))
#: More of its `agentCapabilities`.
ABLE = json.loads(os.environ.get("FAKE_ABLE", "{}"))
#: The MCP servers of the open session, by name.
SERVERS = {}
__all__ = ["os", "signal", "subprocess", "time"]  # for prompts


def write(data):
    sys.stdout.buffer.write(data)
    sys.stdout.buffer.flush()


def send(**message):
    write(json.dumps(message).encode() + b"\n")


def update(kind, **fields):
    send(method="session/update", params={"sessionId": SESSION, "update": {"sessionUpdate": kind, **fields}})


def say(text):
    update("agent_message_chunk", content={"type": "text", "text": text})


def request(method, **params):
    # The id is that of the client's first prompt: both sides count on their own.
    send(id=3, method=method, params=params)
    return json.loads(sys.stdin.readline())


class Mcp:
    """A client of the session's `turnwire` server."""

    def __init__(self):
        command = [SERVERS["turnwire"]["command"], *SERVERS["turnwire"]["args"]]
        self.process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)

    def send(self, **message):
        self.process.stdin.write(json.dumps(message).encode() + b"\n")
        self.process.stdin.flush()

    def start(self, name, request=1, **arguments):
        self.send(id=request, method="tools/call", params={"name": name, "arguments": arguments})

    def result(self):
        return json.loads(self.process.stdout.readline())["result"]["content"][0]["text"]

    def call(self, name, **arguments):
        self.start(name, **arguments)
        return self.result()


def wait_for_file(name):
    while not os.path.exists(name):  # noqa: PTH110
        time.sleep(0.01)


def ask(command, **fields):
    call = {"toolCallId": command, "title": "sh", "kind": "execute", "rawInput": {"command": command}}
    call |= fields
    options = [{"optionId": kind, "kind": kind} for kind in ("allow_always", "allow_once", "reject_once")]
    return request("session/request_permission", sessionId=SESSION, toolCall=call, options=options)


def main():
    # Arguments are Python too, run once the session is open and before the prompt is read.
    logged_in = not LOGINS
    for line in sys.stdin:
        message = json.loads(line)
        SERVERS.update({server["name"]: server for server in message.get("params", {}).get("mcpServers", [])})
        match message.get("method"):
            case "initialize":
                hello = {"agentCapabilities": {"loadSession": True, **ABLE}, "authMethods": LOGINS}
                send(id=message["id"], result={"protocolVersion": 1, **hello})
            case "authenticate" if "FAKE_KEY" in os.environ:
                logged_in = True
                send(id=message["id"], result={})
            case "authenticate":
                error = {"code": -32603, "message": "Internal error", "data": "FAKE_KEY is not set"}
                send(id=message["id"], error=error)
            case "session/new" | "session/load" if not logged_in:
                send(id=message["id"], error={"code": -32000, "message": "Authentication required"})
            case "session/new":
                send(id=message["id"], result={"sessionId": SESSION, **OPENED})
                exec("\n".join(sys.argv[1:]))
            case "session/load":
                say("replayed history")
                send(id=message["id"], result=None)
            case "session/delete":
                try:
                    os.remove(f"{os.environ['FAKE_STORE']}/{message['params']['sessionId']}")  # noqa: PTH107
                    send(id=message["id"], result={})
                except OSError as error:
                    code = -32002 if isinstance(error, FileNotFoundError) else -32603
                    send(id=message["id"], error={"code": code, "message": error.strerror})
            case "session/prompt":
                *lead, prompt = [block.get("text", block) for block in message["params"]["prompt"]]
                names = {**globals(), "prompt": prompt, "lead": lead}
                exec(prompt.rpartition("</transcript>\n\n")[2], names)
                send(id=message["id"], result={"stopReason": "end_turn"})


if __name__ == "__main__":
    main()
