"""The stock clients, which run on Node, as objects that a test can drive."""

import json
import subprocess
import uuid
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from urllib.parse import quote

from tests.support.client import wait_for
from tests.support.install import require


class Rejected(Exception):
    """The client threw an error."""


@contextmanager
def node(script, package):
    """Yields a function that calls a method of one of the script's objects. Object None makes a new one."""
    command = [require("node"), Path(__file__).with_name(script), require(package)]
    with subprocess.Popen(
        command, env={}, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as process:

        def call(number, method, *values):
            print(json.dumps([number, method, values]), file=process.stdin, flush=True)
            reply = json.loads(process.stdout.readline())
            assert reply["warnings"] == []
            if "error" in reply:
                raise Rejected(reply["error"])
            return reply.get("value")

        try:
            yield call
        finally:
            process.kill()


def new_id():
    return str(uuid.uuid4())


class Remote:
    def __init__(self, call, user, **options):
        self.user, self._call = user, call
        headers = {"Authorization": f"Bearer {user.key}"}
        self._number = call(None, "new", {"headers": headers, **options})

    def do(self, method, *values):
        return self._call(self._number, method, *values)

    @property
    def view(self):
        return SimpleNamespace(**self.do("view"))

    @property
    def messages(self):
        return self.view.messages


class Page(Remote):
    """Reading its `view` also validates its messages."""

    def __init__(self, call, user, chat_id=None, messages=(), **body):
        self.id = chat_id or new_id()
        self.path = f"/ai-sdk/chat/{quote(self.id, '')}"
        super().__init__(call, user, id=self.id, api=f"{user.url}/ai-sdk/chat", messages=messages, body=body)

    def send(self, text=None, **fields):
        self.do("call", "sendMessage", fields if text is None else {"text": text, **fields})
        return self

    def reloaded(self, user=None):
        """The same chat in a new tab, which has loaded the history and resumed."""
        page = Page(self._call, user or self.user, self.id, self.history())
        page.do("call", "resumeStream")
        return page

    def history(self):
        return self.user.get(f"{self.path}/messages").json()

    def decide(self, approved):
        """Click on the approval that waits, and let the client send that by itself."""
        before = self.view
        [waiting] = [
            part
            for each in before.messages
            for part in each["parts"]
            if part.get("state") == "approval-requested"
        ]
        self.do("call", "addToolApprovalResponse", {"id": waiting["approval"]["id"], "approved": approved})
        wait_for(lambda: (now := self.view).requests > before.requests and now.status in ("ready", "error"))
        assert self.view.requests == before.requests + 1
        return self

    @property
    def answer(self):
        assert self.view.error is None
        return shown(self.messages[-1])


def shown(message):
    """A UI message's texts, and its tools as (name, state)."""
    return [
        (part["toolName"], part["state"]) if "toolName" in part else part["text"]
        for part in message["parts"]
        if part["type"] in ("text", "reasoning", "dynamic-tool")
    ]


class Thread(Remote):
    def __init__(self, call, user, thread_id=None, messages=(), agent="scripted"):
        self.id, self._agent = thread_id or new_id(), agent
        super().__init__(
            call, user, url=f"{user.url}/ag-ui/{agent}", threadId=self.id, initialMessages=messages
        )

    def add(self, content):
        self.do("call", "addMessage", {"id": new_id(), "role": "user", "content": content})
        return self

    def begin(self, **parameters):
        self.do("begin", parameters)
        return self

    def run(self, **parameters):
        self.begin(**parameters).do("finish")
        return self

    def send(self, content):
        return self.add(content).run()

    def reloaded(self, user=None):
        return Thread(self._call, user or self.user, self.id, agent=self._agent).run()

    def resume(self, payload):
        """Answer the interrupt. None cancels it."""
        answer = {"status": "cancelled"} if payload is None else {"status": "resolved", "payload": payload}
        return self.run(resume=[{"interruptId": each["id"], **answer} for each in self.view.interrupts])

    @property
    def last_event(self):
        return self.view.events[-1]

    @property
    def answer(self):
        """What follows the last prompt: each message's role, and its text or its tool."""
        said = []
        for each in self.messages:
            content = each.get("content") or "".join(
                call["function"]["name"] for call in each.get("toolCalls", ())
            )
            said = [] if each["role"] == "user" else [*said, (each["role"], content)]
        return said
