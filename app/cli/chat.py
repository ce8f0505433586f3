"""`turnwire chat`: a conversation in the terminal, through the chat API."""

import json
import math
import shlex
import sys
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import quote

import click

from ..adapters import Text
from ..adapters.turn import MODES
from ..engine.journal.answers import AppendOnly
from ..engine.journal.stored_events import TextReset
from ..settings_loader import load_settings
from .agent_choice import stand_in
from .options import config_option, plain_errors
from .remote import LEFT, Outage, Refused, Remote, Stream
from .terminal import Terminal, spelled_out

COMPLETED, FAILED, CANCELLED = 0, 1, 130
DECISIONS: dict[str, bool | str] = {"y": True, "yes": True, "a": "always", "always": "always"}
#: The events that can come between two halves of a word.
WITHIN_TEXT = ("text-delta", "text-reset", "reasoning-delta", "heartbeat", "resumed")


@click.command()
@click.argument("words", nargs=-1, metavar="[MESSAGE]")
@click.option("--agent", "agent_name", help="The agent to talk to.  [default: the server's, or a ready one]")
@click.option("--session", "session_id", help="Continue the session with this id.")
@click.option("--project", "agent_id", help="The project folder for a new session.")
@click.option("--mode", "execution_mode", type=click.Choice(MODES), help="What the agent may do unasked.")
@click.option(
    "--attach",
    "files",
    multiple=True,
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="Send this file with the first message. Repeat it for more.",
)
@click.option("--url", envvar="TURNWIRE_URL", show_envvar=True, help="The server.  [default: this machine's]")
@click.option("--key", envvar="TURNWIRE_KEY", show_envvar=True, help="An API key, if the server has keys.")
@config_option
def chat(
    words: tuple[str, ...],
    files: tuple[Path, ...],
    url: str | None,
    key: str | None,
    config: Path | None,
    **fields: Any,
) -> None:
    """Talk to an agent. Ctrl-C stops its turn.

    With a MESSAGE, stdin or both, it runs one turn: the answer goes to stdout, and the exit status
    is 0 if the turn completed, 1 if it failed and 130 if it was cancelled.
    """
    with plain_errors():
        settings = None if url else load_settings(config)
    remote = Remote(settings.url if settings else str(url), key)
    configured = settings and "agent_name" in settings.model_fields_set
    terminal = Terminal()
    with remote.http:
        # Check that the session exists, because a mistyped id would silently start a new one.
        if session_id := fields["session_id"]:
            remote.call("GET", f"sessions/{quote(session_id, safe='')}")
        elif not (fields["agent_name"] or configured):
            fields["agent_name"] = stand_in(remote, terminal)
        if files:
            fields["attachments"] = [{"file_id": remote.upload(file)} for file in files]
        if words or not terminal.interactive:
            text = f"{' '.join(words)}\n\n{terminal.piped(wait=not words)}"
            status = Exchange(remote, terminal, fields, text).watch()
        else:
            status = _converse(remote, terminal, fields)
    if fields["session_id"] and sys.stderr.isatty():
        flags = {
            "session": fields["session_id"],
            "mode": fields["execution_mode"],
            "url": url,
            "config": config,
        }
        again = " ".join(f"--{flag} {shlex.quote(str(value))}" for flag, value in flags.items() if value)
        terminal.note(f"To go on: turnwire chat {again}", dim=True)
    sys.exit(status)


def _converse(remote: Remote, terminal: Terminal, fields: dict[str, Any]) -> int:
    terminal.aside("Ctrl-C stops a turn. Ctrl-D leaves.")
    try:
        while (text := terminal.read("> ")) is not None:
            try:
                if text:
                    Exchange(remote, terminal, fields, text).watch()
            except click.ClickException as error:
                error.show()
    except KeyboardInterrupt:
        terminal.note("")
        return CANCELLED
    terminal.note("")
    return COMPLETED


class Exchange:
    """One message and its answer. It leaves `fields` as the next exchange needs them."""

    def __init__(self, remote: Remote, terminal: Terminal, fields: dict[str, Any], text: str) -> None:
        ids = remote.call("POST", "chat/prompt", {"text": text, **fields})
        fields["session_id"] = ids["session_id"]
        fields.pop("attachments", None)
        self._remote = remote
        self._terminal = terminal
        self._stream_id = ids["stream_id"]
        self._stream = Stream(remote, self._stream_id, terminal)
        self._append_only = AppendOnly()
        self._stopping = False
        self._restarted = False

    def watch(self) -> int:
        try:
            return self._show_all()
        except KeyboardInterrupt:
            self._stopping = True
            if self._stop():
                self._show_all()
            else:
                self._terminal.note(LEFT, fg="yellow")
            return CANCELLED
        finally:
            self._terminal.end_line()

    def _stop(self) -> bool:
        """Whether the server was told. A turn that it was not told to stop may continue after a restart."""
        body = {"stream_id": self._stream_id, "cancel": True}
        outage = Outage(self._terminal, "Waiting for the server, to stop the turn. Ctrl-C gives up.")
        stop = partial(self._remote.delivered, "chat/abort", body)
        with suppress(KeyboardInterrupt):
            # The first attempt may only find out that a restart broke the kept-alive connection.
            told = stop() or stop()
            while not told and self._terminal.interactive:  # a script expects one signal to be enough
                outage.wait()
                told = stop()
            return told
        return False

    def _show_all(self) -> int:
        terminal = self._terminal
        for event, data in self._stream:
            if self._restarted and event not in WITHIN_TEXT:
                self._restarted = False
                terminal.aside("[continued after a server restart]")
            match event:
                case "text-delta" | "text-reset":
                    shown = self._append_only((Text if event == "text-delta" else TextReset)(data["text"]))
                    terminal.say(shown.text if isinstance(shown, Text) else "")
                case "resumed" if data["reason"] != "wait":
                    self._restarted = True
                case "tool-call":
                    terminal.aside(f"[{data['tool']}] {data['title']}")
                case "tool-error":
                    terminal.aside(f"[{data['tool']} {data['cause']}] {data['output']}")
                case "handoff":
                    terminal.aside(f"[handed to {data['to']}]")
                case "retrying":
                    terminal.aside(f"[retrying in {math.ceil(data['seconds'])} s]")
                case "permission-request" if not self._stopping:
                    self._respond(data["call_id"], self._approve(data))
                case "question" if not self._stopping:
                    self._respond(data["call_id"], self._answer(data["questions"]))
                case "agent-error" | "error":
                    terminal.note(f"Error: {data['error_message']}", fg="red")
                case "done" if data["finish_reason"] == "cancelled":
                    terminal.aside("Stopped.")
                    return CANCELLED
                case "done":
                    return COMPLETED
        return FAILED

    def _approve(self, request: dict[str, Any]) -> bool | str:
        lines = list(request["patterns"])
        if rest := {name: value for name, value in request["arguments"].items() if value not in lines}:
            lines.append(json.dumps(rest, ensure_ascii=False))
        wish = spelled_out("\n".join(lines))
        self._terminal.drop_typed_ahead()
        self._terminal.note(f"{request['tool']} asks for approval:\n{wish}", fg="yellow")
        if not self._terminal.interactive:
            self._terminal.note("Refused, as there is no terminal to ask on. --mode can allow it.")
            return False
        reply = self._terminal.read("Allow? [y]es, [a]lways in this turn, [N]o: ")
        return DECISIONS.get((reply or "").lower(), False)

    def _answer(self, questions: list[dict[str, Any]]) -> bool | str:
        if not self._terminal.interactive:
            return False
        answers = []
        for question in questions:
            labels = {str(n): option["label"] for n, option in enumerate(question.get("options") or [], 1)}
            choices = "".join(f"\n  {number}. {label}" for number, label in labels.items())
            self._terminal.drop_typed_ahead()
            self._terminal.note(f"{question['question']}{choices}", fg="yellow")
            reply = self._terminal.read("Your answer: ") or ""
            answers.append(labels.get(reply, reply))
        return "\n".join(answers) if any(answers) else False

    def _respond(self, call_id: str, response: bool | str) -> None:
        body = {"stream_id": self._stream_id, "call_id": call_id, "response": response}
        outage = Outage(self._terminal, "Reconnecting to send your answer...")
        try:
            while not self._remote.delivered("chat/respond", body):
                outage.wait()
        except Refused as refusal:  # the approval or question timed out, or another client answered it
            self._terminal.aside(refusal.message)
