"""NOT A MODEL: a few keyword rules behind the chat-completions API, so that the shop runs with no account.

A real app has no such file.
"""

import json
import re
import threading
import time
from collections.abc import Iterator
from typing import Any
from uuid import uuid4

from flask import Flask, Response, request
from werkzeug.serving import make_server

Json = dict[str, Any]

server = Flask(__name__)


def start() -> str:
    """Serve on a free loopback port until this process exits. Returns the base URL."""
    listener = make_server("127.0.0.1", 0, server, threaded=True)
    threading.Thread(target=listener.serve_forever, daemon=True).start()
    return f"http://127.0.0.1:{listener.port}/v1"


def reply_to(message: Json) -> str | tuple[str, Json]:
    """Words to say, or a tool to call with its arguments."""
    if not isinstance(text := message["content"], str):
        return 'Thank you for the file. If something is broken, say which, as in "Refund order 1001".'
    if message["role"] == "tool":
        if text.startswith("Permission was denied"):
            return "All right, I have left your order as it is."
        if not text.startswith("["):
            return text
        line = "- Order {number}, {item} ({price}): **{status}**"
        return "\n".join(line.format(**order) for order in json.loads(text)) or "You have no orders."
    text = text.lower()
    if "apology" in text:
        return "We are sorry that this is taking so long. It is on its way."
    if "was lost" in text:
        return "We are sorry that your parcel was lost. Ask me to refund it whenever you like."
    if "refund" in text:
        number = re.search(r"\d{1,9}", text)
        return ("refund", {"number": int(number[0])}) if number else 'Say which, as in "Refund order 1001".'
    if "order" in text:
        return "my_orders", {}
    return 'I am only a stand-in for a model. Try "Where are my orders?" or "Refund order 1001".'


@server.get("/v1/models")
def models() -> Json:
    return {"data": [{"id": "stand-in"}]}


@server.post("/v1/chat/completions")
def complete() -> Response:
    # A model reads a photo as about 1,500 tokens, however many bytes it has.
    read = re.sub(rb';base64,[^"]*', b" " * 6000, request.data)
    chunks = stream(reply_to(request.get_json()["messages"][-1]), len(read))
    return Response(chunks, mimetype="text/event-stream")


def stream(reply: str | tuple[str, Json], characters_read: int) -> Iterator[str]:
    if isinstance(reply, str):
        for word in re.findall(r"\S+\s*", reply):
            yield chunk({"content": word})
            time.sleep(0.04)
    else:
        function = {"name": reply[0], "arguments": json.dumps(reply[1])}
        call = {"index": 0, "id": uuid4().hex, "type": "function", "function": function}
        yield chunk({"tool_calls": [call]})
    usage = {"prompt_tokens": characters_read // 4, "completion_tokens": len(str(reply)) // 4}
    yield chunk({}, "stop" if isinstance(reply, str) else "tool_calls", usage)
    yield "data: [DONE]\n\n"


def chunk(delta: Json, finish_reason: str | None = None, usage: Json | None = None) -> str:
    choice = {"index": 0, "delta": delta, "finish_reason": finish_reason}
    return f"data: {json.dumps({'choices': [choice], 'usage': usage})}\n\n"
