"""A scripted agent for front-end work. It needs no model, runs nothing and writes nothing."""

import re
from collections.abc import Iterator
from typing import Annotated

from pydantic import Field

from .attachments import Attachment
from .contract import Adapter, AgentError, AgentSettings
from .events import Output, Reasoning, Text, ToolCall, ToolResult, Usage
from .turn import Permission, Question, Turn

TOUR = """\
Hello! I am the **demo** agent. There is no model behind me, so I can only show you around.

| Say | And I |
|---|---|
| `tool` | think, then call a tool |
| `edit` | change a file |
| `approval` | ask before I run a command |
| `question` | ask you something |
| `slow` | take my time, so that you can reload or press Stop |
| `fail` | break off with an error |

Attach a file, and I tell you what arrived. Your own client needs just two requests:

```sh
curl localhost:5002/api/chat/prompt -d '{"text": "tool", "agent_name": "demo"}'
curl -N localhost:5002/api/chat/stream/STREAM_ID
```
"""
SLOW_NUMBERS = 60


class DemoSettings(AgentSettings):
    description: str = "A scripted agent that needs no model"
    #: The pause after each word. `slow` pauses 25 times as long.
    delay_seconds: Annotated[float, Field(ge=0, le=60)] = 0.02


class Demo(Adapter):
    Settings = DemoSettings
    settings: DemoSettings
    cannot = frozenset({"files", "handoffs", "skills"})
    has_own_tools = False

    def takes(self, attachment: Attachment) -> bool:
        return True

    def run(self, turn: Turn) -> Iterator[Output]:
        scenes = {
            "tool": self._tool,
            "edit": self._edit,
            "approv": self._approval,
            "question": self._question,
            "slow": self._slow,
            "fail": self._fail,
        }
        asked = dict.fromkeys(re.findall(rf"\b({'|'.join(scenes)})", turn.text.lower()))
        played = [*([self._files] if turn.attachments else []), *(scenes[word] for word in asked)]
        words = 0
        for number, scene in enumerate(played or [self._tour]):
            if number:
                yield Text("\n\n")
            for event in scene(turn):
                if turn.cancel.requested:
                    return
                words += isinstance(event, Text)
                yield event
        yield Usage(input=len(turn.text.split()), output=words, model="demo")

    def _say(
        self, turn: Turn, text: str, kind: type[Text | Reasoning] = Text, pace: int = 1
    ) -> Iterator[Output]:
        for word in re.findall(r"\s*\S+\s*", text):
            yield kind(word)
            turn.cancel.wait(self.settings.delay_seconds * pace)

    def _tour(self, turn: Turn) -> Iterator[Output]:
        return self._say(turn, TOUR)

    def _files(self, turn: Turn) -> Iterator[Output]:
        lines = (
            f"- `{each.name.replace('`', '')}` ({each.media_type}, {len(turn.read(each)):,} bytes)"
            for each in turn.attachments
        )
        return self._say(turn, "\n".join(["You sent me:\n", *lines]))

    def _tool(self, turn: Turn) -> Iterator[Output]:
        yield from self._say(turn, "The notes should say what is left to do. I will read them.", Reasoning)
        yield ToolCall("demo-read", "Read", {"file_path": "notes.md"}, "notes.md")
        yield ToolResult("demo-read", "Read", "- water the tomatoes\n- fix the gate\n")
        yield from self._say(turn, "Two things are left: **water the tomatoes** and **fix the gate**.")

    def _edit(self, turn: Turn) -> Iterator[Output]:
        before = 'def greet(name):\n    print("Hello " + name)\n'
        after = 'def greet(name: str) -> None:\n    print(f"Hello, {name}!")\n'
        call = ToolCall(
            "demo-edit", "Edit", {"file_path": "greet.py", "old_string": before, "new_string": after}
        )
        call.title = "greet.py"
        permission = Permission(call.call_id, call.name, "edit", ["greet.py"], call.arguments)
        return self._pretend(turn, call, permission, "Changed 2 lines", "`greet` now has its types.")

    def _approval(self, turn: Turn) -> Iterator[Output]:
        command = "rm -r build/ && make test"
        call = ToolCall("demo-command", "Bash", {"command": command}, command)
        permission = Permission(call.call_id, call.name, "command", [command], call.arguments)
        return self._pretend(turn, call, permission, "12 passed", "You allowed it, and all 12 tests pass.")

    def _pretend(
        self, turn: Turn, call: ToolCall, permission: Permission, output: str, report: str
    ) -> Iterator[Output]:
        yield call
        allowed = turn.approve(permission)
        yield ToolResult(call.call_id, call.name, output if allowed else "Refused", failed=not allowed)
        yield from self._say(turn, report if allowed else "That was refused, so I left it alone.")

    def _question(self, turn: Turn) -> Iterator[Output]:
        options = [
            {"label": "SQLite", "description": "One machine, nothing to set up"},
            {"label": "PostgreSQL", "description": "As many machines as you like"},
        ]
        question = {"question": "Which database shall I use?", "header": "Database", "options": options}
        answer = turn.ask(Question("demo-question", "AskUserQuestion", [question]))
        yield from self._say(turn, f"You chose: {answer}" if answer else "No answer came, so I keep SQLite.")

    def _slow(self, turn: Turn) -> Iterator[Output]:
        numbers = ", ".join(str(number + 1) for number in range(SLOW_NUMBERS))
        yield from self._say(turn, f"I count to {SLOW_NUMBERS}. Reload, and you lose none of it: ")
        yield from self._say(turn, f"{numbers}.", pace=25)

    def _fail(self, turn: Turn) -> Iterator[Output]:
        yield from self._say(turn, "This answer is about to break")
        raise AgentError("The demo agent failed, as you asked. Send any other message to go on.")
