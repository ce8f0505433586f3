"""Hooks for a schemathesis run. They give most requests real ids, or nearly every answer would be a 404."""

import os
import threading
from collections import Counter

import schemathesis

from tests.support.client import Client
from tests.support.every_event import AGENT, FILE, TROUBLE

OWNER = Client(os.environ["FUZZ_URL"], os.environ["FUZZ_KEY"])
#: On a session that exists, it streams until that session is deleted.
WATCH = "/api/chat/sessions/{session_id}/stream"

sent = Counter()


@schemathesis.hook
def before_call(context, case, kwargs):
    """Of each operation's requests, every fourth stays as it was generated, and every twelfth has no key."""
    sent[case.operation.label] += 1
    count = sent[case.operation.label]
    case.headers["Authorization"] = f"Bearer {OWNER.key}" if count % 12 else ""
    if count % 4 or case.path == WATCH:
        body = case.body if isinstance(case.body, dict) else {}
        real = _prepare(case, {*case.path_parameters, *body})
        for fields in (case.path_parameters, body):
            fields |= {name: real[name] for name in fields if name in real and type(fields[name]) is str}
        if case.path == "/api/chat/prompt" and body.get("text", "") == "":
            body["text"] = "Hello"
        if isinstance(body.get("messages"), list):
            last = {"role": "user", "content": "The last word", "parts": [{"type": "text", "text": "Hi"}]}
            body["messages"] = [*body["messages"], last]


@schemathesis.hook
def after_call(context, case, response):
    if case.method == case.operation.method.upper():
        print(f"answered {response.status_code} {case.operation.label}")


def _prepare(case, names):
    """Make the things that a request with these parameters and fields could name."""
    real = dict.fromkeys(["agent_id", "agent_name", "agent", "model"], AGENT)
    real |= {"path": FILE, "call_id": "call", "tool_id": "call"}
    real["name"] = "dom.js" if case.path.startswith("/element/") else "icon.svg"
    if "path" in names:
        OWNER.turn("Write the file")
    if "file_id" in names:
        real["file_id"] = OWNER.upload("note.txt", b"A note")["file_id"]
    if names & {"conversation_id", "session_id", "stream_id"}:
        opened = OWNER.post("/v1/chat/sessions", {"agent_id": AGENT}).json()
        session_id = real["conversation_id"] = real["session_id"] = opened["conversation_id"]
        if case.path.startswith("/v1/chat/sessions/"):
            case.headers["Authorization"] = f"Bearer {opened['session_token']}"
        if names & {"call_id", "tool_id"} and case.path.endswith(("respond", "approval-response")):
            with OWNER.start(TROUBLE, session_id=session_id) as stream:
                stream.until("permission-request")
            real |= stream.ids
        elif "stream_id" in names:
            real |= OWNER.prompt("Hello", session_id=session_id)
        elif "path" in names or case.path == "/api/chat/edit":
            OWNER.turn("Write the file", session_id=session_id)
            real["message_id"] = OWNER.messages(session_id)[-1]["id"]
        if case.path == WATCH:
            threading.Timer(0.3, OWNER.request, ["DELETE", f"/api/sessions/{session_id}"]).start()
    return real
