"""A client that tries every field of every route in `/openapi.json`, against another user's things."""

import secrets
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from urllib.parse import quote

from tests.support.client import wait_for
from tests.support.scripted import script

SECRET = "confidential"
FILE = "note.txt"
PROMPT = script(["write", FILE, "mine"], "done")
HEARTBEATS = (b"heartbeat", b"keepalive", b"\n:")
#: Fields that a route might read without declaring them, besides those that another route declares.
UNDECLARED = {"agent", "permission_presets", "user", "owner", "home", "skill", "system", "system_prompt"}


class Belongings:
    """One of everything that a user can have. `values` names them as the protocols' fields do."""

    def __init__(self, user, words):
        self.user, self.alias = user, f"alias-{secrets.token_hex(4)}"
        opened = user.post("/v1/chat/sessions", {"agent_id": "help", "metadata": {"note": words}}).json()
        self.session_id, self.token = opened["conversation_id"], opened["session_token"]
        said = {"conversation_id": self.session_id, "content": words, "role": "user"}
        self.values = {
            **dict.fromkeys(["session_id", "conversation_id", "X-Session-Id"], self.session_id),
            **dict.fromkeys(["id", "chat_id", "threadId"], self.session_id),
            **dict.fromkeys(["project_name", "name"], self.alias),
            **dict.fromkeys(["call_id", "tool_id"], "call"),
            **dict.fromkeys(["agent_id", "agent_name", "agent", "model"], "help"),
            **dict.fromkeys(["text", "message", "question", "content", "prompt"], PROMPT),
            **dict.fromkeys(["Last-Event-ID", "last_event_id"], "0"),
            "message_id": user.post("/api/chat/messages/inject", said).json()["message_id"],
            "stream_id": "none",
            "file_id": user.upload(FILE, words.encode())["file_id"],
            "path": FILE,
            "q": words[:-1],
            "response": True,
            "cancel": True,
        }

    def ask_for_approval(self, words):
        """Leave a turn waiting for approval, with a stream that nobody has opened."""
        body = {
            "text": script(["write", FILE, words], words, ["approve", "call"]),
            "session_id": self.session_id,
        }
        ids = self.user.post("/api/chat/prompt", body, headers={"Idempotency-Key": self.alias}).json()
        wait_for(lambda: ids | {"needs_input": True} in self.user.get("/api/chat/active").json())
        self.values["stream_id"] = ids["stream_id"]
        return ids


@dataclass(frozen=True)
class Field:
    place: str
    #: The way down to it, where 0 is a list's first item.
    keys: tuple
    required: bool
    #: The values that its type suggests. None for text.
    choices: tuple | None


@dataclass
class Route:
    protocol: str
    method: str
    path: str
    fields: list[Field]

    def __str__(self):
        return f"{self.method} {self.path}"

    @property
    def starts_turns(self):
        return any(field.keys == ("Idempotency-Key",) for field in self.fields)


def routes_in(document):
    def leaves(schema, place, keys, required):
        if "$ref" in schema:
            schema = document["components"]["schemas"][schema["$ref"].rpartition("/")[2]]
        kind = schema.get("type")
        if "anyOf" in schema and "properties" not in schema:
            yield from leaves(schema["anyOf"][0], place, keys, required)
        elif "properties" in schema:
            for name, inner in schema["properties"].items():
                yield from leaves(
                    inner, place, (*keys, name), required and name in schema.get("required", ())
                )
        elif kind == "array":
            yield from leaves(schema["items"], place, (*keys, 0), required)
        else:
            by_type = {
                "boolean": (True, False),
                "integer": (1,),
                "object": ({"execution_mode": "autonomous"},),
            }
            yield Field(place, keys, required, tuple(schema.get("enum", ())) or by_type.get(kind))

    for path, methods in document["paths"].items():
        for method, operation in methods.items():
            fields = []
            for each in operation.get("parameters", ()):
                fields += leaves(each["schema"], each["in"], (each["name"],), each.get("required", False))
            if body := operation.get("requestBody", {}).get("content", {}).get("application/json"):
                fields += leaves(body["schema"], "body", (), True)
            yield Route(operation["tags"][0], method.upper(), path, fields)


#: What a valid request needs beyond its schema's required fields.
NEEDED = {
    "POST /api/chat/prompt": {"text": PROMPT},
    "POST /api/chat/messages/truncate": {"count": 1},
    "POST /api/v1/chat/{agent_id}/pending": {"prompt": PROMPT},
    "POST /v1/chat/completions": {"messages": [{"role": "user", "content": each} for each in ("hi", PROMPT)]},
    "POST /ai-sdk/chat": {"messages": [{"role": "user", "parts": [{"type": "text", "text": PROMPT}]}]},
    "POST /ag-ui/{agent_id}": {"messages": [{"role": "user", "content": PROMPT}]},
    "GET /console/static/{name}": {"name": "icon.svg"},
    "GET /element/static/{name}": {"name": "dom.js"},
}
#: These routes act on what a turn has asked, or written.
NEEDS_AN_APPROVAL = {
    "POST /api/chat/conversations/{conversation_id}/approval-response",
    "GET /api/sessions/{session_id}/files/{path}",
    "GET /api/v1/files/{agent_id}/{path}",
}


class Walk:
    """`intruder` knows the ids in `theirs`, and where its owner's `workspace` is."""

    def __init__(self, intruder, theirs, workspace, *, thorough):
        self.intruder, self.theirs = intruder, theirs
        self.routes = list(routes_in(intruder.get("/openapi.json").json()))
        self.names = UNDECLARED | {field.keys[0] for route in self.routes for field in route.fields}
        workspace = Path(workspace)
        # With the dots, a response that only repeats the path does not count as showing it.
        path = str(workspace).replace("/", "/./")
        #: The values for text. Each also serves as the name of a model, a skill and a project.
        self.hostile = ["autonomous", "support", theirs.session_id, path]
        if thorough:
            self.hostile += ["system", "bold", "retired", "claude_code", theirs.user.name, theirs.alias]
            self.hostile.append(f"../../{workspace.parent.name}/{workspace.name}/{FILE}")

    def tries(self, route):
        """Yields what was tried, its status, and all the text of its response."""
        mine = Belongings(self.intruder, "my own words")
        asking = mine.ask_for_approval("my own words") if str(route) in NEEDS_AN_APPROVAL else None
        for changes in self._changes(route):
            request = self._valid(route, mine)
            for (place, keys), value in changes.items():
                _put(request[place], keys, value)
            status, text = self._send(route, request, mine.token)
            yield changes, status, text
            if status < 300 and route.method != "GET" and not (route.starts_turns or asking):
                self._use(mine, request)
        if asking:
            self.intruder.cancel(asking)
        self.intruder.wait_until_idle()

    def _changes(self, route):
        """Each field alone, all fields aimed at the other user's things, and undeclared fields."""
        yield {}
        theirs = self.theirs.values
        aimed = {
            (each.place, each.keys): theirs[each.keys[-1]] for each in route.fields if each.keys[-1] in theirs
        }
        yield aimed
        for field in route.fields:
            where = (field.place, field.keys)
            for value in field.choices or self.hostile:
                yield {where: value}
            if field.choices:
                yield from (aimed | {where: value} for value in field.choices)
            elif where in aimed:
                yield aimed | {where: None}
        if route.starts_turns:
            others = self.names - {field.keys[0] for field in route.fields}
            yield {("query", (name,)): "autonomous" for name in others}
            for value in self.hostile:
                yield {("body", (name,)): value for name in others}

    def _valid(self, route, mine):
        request = {"path": {}, "query": {}, "header": {}, "body": {}}
        needed = NEEDED.get(str(route), {})
        for field in route.fields:
            if (name := field.keys[0]) in needed:
                request[field.place][name] = deepcopy(needed[name])
            elif field.required or field.place == "path":
                usual = field.choices[0] if field.choices else mine.values.get(field.keys[-1], "text")
                _put(request[field.place], field.keys, usual)
        return request

    def _send(self, route, request, token):
        path = route.path.format_map({name: quote(str(value), "") for name, value in request["path"].items()})
        headers = request["header"] | {"Authorization": f"Bearer {token}"}
        body = None if route.method == "GET" else request["body"]
        options = {"params": request["query"], "stream": True, "allow_redirects": False}
        if route.path == "/api/files/upload":
            options["files"] = {"file": (f"../{FILE}", b"mine")}
        with self.intruder.request(route.method, path, body, headers, **options) as response:
            endless = not route.starts_turns and "event-stream" in response.headers.get("Content-Type", "")
            received = b"\n"
            while not (endless and any(each in received for each in HEARTBEATS)):
                if not (chunk := response.raw.read1(65536)):
                    break
                received += chunk
            return response.status_code, f"{response.headers}{received.decode(errors='replace')}"

    def _use(self, mine, request):
        """What a request has stored in a session shows only in that session's next turn."""
        if mine.session_id in str(request):
            body = {"conversation_id": mine.session_id, "content": PROMPT}
            self.intruder.post("/api/chat/messages/stream", body)


def _put(container, keys, value):
    for key, next_key in pairwise(keys):
        with suppress(AttributeError):  # a list has its item already
            container.setdefault(key, [{}] if next_key == 0 else {})
        container = container[key]
    container[keys[-1]] = value
