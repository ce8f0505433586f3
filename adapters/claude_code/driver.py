"""Our end of Claude Code's stream-json protocol: prompts, control requests, and the requests it makes."""

import logging
import re
from collections.abc import Iterator
from contextlib import ExitStack
from typing import NamedTuple

from ..attachments import Attachment
from ..blocks import in_base64, text_blocks
from ..contract import AgentError, Readiness
from ..events import Output
from ..process.driver import Driver, SessionLost, Stopped
from ..process.permissions import command_permission, edit_permission
from ..process.pipes import AgentProcess
from ..process.versions import require_version
from ..reading.json_values import Json, content_text, first_text
from ..turn import Permission, Question, Turn, is_skill
from . import mcp
from .project import PLUGIN
from .translate import EDIT_TOOLS, HOW_TO_LOG_IN, ClaudeTranslator, edited_path

log = logging.getLogger("turnwire")

#: Earlier versions ignore `client_composed`, and send the model any file that a prompt names with "@".
LOWEST_VERSION = "2.1.248"

COMMAND_TOOLS = ("Bash", "PowerShell")
READ_TOOLS = ("Read", "Glob", "Grep")

#: The longest text to pass as a skill's arguments, since a skill may repeat them many times.
ARGUMENT_CHARACTERS = 20_000


class Opening(NamedTuple):
    """What a driver needs to know of a new process."""

    #: The id that it was given for a new session, or None if it resumes one.
    session: str | None
    #: The fields of `initialize` that set the system prompt.
    prompt: Json
    how_to_log_in: str = HOW_TO_LOG_IN
    #: Whether the process is known to have a key, whatever it says itself.
    has_key: bool = False


class ClaudeDriver(Driver):
    def __init__(self, process: AgentProcess, launch: object, opening: Opening, cleanup: ExitStack) -> None:
        super().__init__(process, launch)
        self._opening = opening
        #: The line with which the newest turn began.
        self._init: Json = {}
        self._cleanup = cleanup

    def converse(self) -> Iterator[Output]:
        if not self._init:
            self._version()
            self._shape_process()
            # The prompt is stored before `init` names the session, so the id is noted for erasure first.
            self.session = self._opening.session
        self._send_prompt()
        self._init = self._await(type="system", subtype="init")
        self.session = first_text(self._init, "session_id")
        functions = mcp.function_names(self.shape.toolbox)
        cost = self.state.get("cost", 0.0)
        translator = ClaudeTranslator(self.answer, cost, functions, self._opening.how_to_log_in)
        try:
            while not translator.finished:
                line = self.receive()
                if line.get("type") != "control_request":
                    yield from translator.translate(line)
                    # A session that is resumed at an open call takes that call for an internal error.
                    if line.get("type") == "user" and translator.is_between_calls:
                        self.position = translator.position
                        yield from self.checkpoint()
                elif call := mcp.function_call(line):
                    yield from self._run_function(line, call, translator)
                else:
                    self._serve(line)
        except (AgentError, Stopped):
            yield from translator.unreported_usage()
            raise
        finally:
            self.position = translator.position

    def interrupt(self) -> bool:
        self._control("interrupt")
        return bool(self._init)

    def readiness(self) -> Readiness:
        version = self._version()
        account = self._call("initialize").get("account")
        has_key = self._opening.has_key or first_text(account, "apiKeySource")
        if first_text(account, "tokenSource") == "none" and not has_key:
            return Readiness(False, f"Claude Code is not logged in. {self._opening.how_to_log_in}", version)
        return Readiness(True, version=version)

    def close(self) -> None:
        super().close()
        self._cleanup.close()

    def _version(self) -> str:
        """The program's version, if it is recent enough. Only recent ones also give it in `initialize`."""
        version = first_text(self._call("get_binary_version"), "version")
        require_version(self.process.name, version, LOWEST_VERSION)
        return version

    def _shape_process(self) -> None:
        """Prompts and servers go over the pipe, since other accounts can read a command line."""
        if fields := self._opening.prompt | mcp.own_server(self.shape.toolbox):
            self._require("initialize", **fields)
        if self.shape.mcp_servers:
            errors = self._require("mcp_set_servers", servers=mcp.servers(self.shape)).get("errors")
            for name, error in errors.items() if isinstance(errors, dict) else ():
                log.warning("Claude Code goes on without the MCP server %s: %s", name, error)

    def _send_prompt(self) -> None:
        texts, skill = [self.prompt()], None
        if called := self.skill:
            # A skill's text can name files, which Claude Code reads with no tool.
            skill = self._find_skill(called) if self.shape.builtin_tools else None
            call, text = f"/{skill or called}", self.turn.text
            # Text after the skill's name fills `$ARGUMENTS`, but Claude Code would expand "@path" and "/name"
            # in it.
            is_plain = not re.search(r"@|^\W*/", text) and len(text) <= ARGUMENT_CHARACTERS
            if skill and is_plain and texts[0].endswith(text):  # a note about a pause may come last
                texts = [texts[0].removesuffix(text), f"{call} {text}"]
            else:
                texts.append(call)
        content = [*self.files(self._file_block), *text_blocks(*texts)]
        # `client_composed` keeps "/clear" from being a command and "@path" from reading a file.
        # Without it, only the last block is searched for those.
        self.process.send(
            {"type": "user", "client_composed": not skill, "message": {"role": "user", "content": content}}
        )

    def _file_block(self, attachment: Attachment) -> Json:
        data = in_base64(self.turn, attachment)
        source = {"type": "base64", "media_type": attachment.media_type, "data": data}
        return {"type": "image" if attachment.kind == "image" else "document", "source": source}

    def _find_skill(self, name: str) -> str | None:
        """The skill's full name. Claude Code's own commands, such as `clear`, are not skills."""
        commands = [
            entry for entry in self._call("initialize").get("commands", []) if not entry.get("builtin")
        ]
        for entry in [*commands, *self._call("reload_skills").get("skills", [])]:
            names = [first_text(entry, "name"), *entry.get("aliases", [])]
            if any(is_skill(name, known.removeprefix(f"{PLUGIN}:")) for known in names):
                return first_text(entry, "name")
        return None

    def _await(self, **fields: str) -> Json:
        """The next line with these fields, before a turn has begun."""
        while not fields.items() <= (line := self.receive()).items():
            if line.get("type") == "control_request":
                self._serve(line)
            elif line.get("type") == "result":
                if self.state and not self._init:
                    raise SessionLost
                raise AgentError(f"Claude Code did not start the turn: {content_text(line.get('errors'))}")
        return line

    def _control(self, subtype: str, **fields: object) -> None:
        request = {"subtype": subtype, **fields}
        self.process.send({"type": "control_request", "request_id": subtype, "request": request})

    def _call(self, subtype: str) -> Json:
        self._control(subtype)
        match self._await(type="control_response"):
            case {"response": {"response": dict(result)}}:
                return result
        return {}

    def _require(self, subtype: str, **fields: object) -> Json:
        """Like `_call`, for a request that the turn must not go on without."""
        self._control(subtype, **fields)
        reply = self._await(type="control_response").get("response")
        match reply:
            case {"subtype": "success", "response": dict(result)}:
                return result
        raise AgentError(f"Claude Code refused the agent's settings: {first_text(reply, 'error')}")

    def _run_function(self, line: Json, call: mcp.Call, translator: ClaudeTranslator) -> Iterator[Output]:
        events = self.call_function(call.call_id, call.name, call.arguments)
        if translator.hand_over(call.call_id):
            # The call was shown where the model made it. By now, text that followed it may be out too.
            next(events)
        result = yield from events
        # A reply would set the model going again before the interrupt arrives.
        if not (result.failed and self.turn.cancel.requested):
            self._reply(line, subtype="success", response=call.reply(result))

    def _serve(self, line: Json) -> None:
        match line.get("request"):
            case {"subtype": "can_use_tool", "tool_name": str(tool), "input": dict(arguments), **request}:
                if tool in mcp.function_names(self.shape.toolbox) and mcp.is_own_server(request, self._init):
                    decision = {"behavior": "allow", "updatedInput": arguments}  # the toolbox will ask
                else:
                    decision = self._decide(first_text(request, "tool_use_id"), tool, arguments)
                self._reply(line, subtype="success", response=decision)
            case {"subtype": "mcp_message", "message": dict(message)}:
                self._reply(line, subtype="success", response=mcp.reply(message, self.shape.toolbox))
            case _:
                self._reply(line, subtype="error", error="This client does not support the request.")

    def _reply(self, line: Json, **reply: object) -> None:
        response = {**reply, "request_id": line.get("request_id")}
        self.process.send({"type": "control_response", "response": response})

    def _decide(self, call_id: str, tool: str, arguments: Json) -> Json:
        match tool, arguments.get("questions"):
            case "AskUserQuestion", list(questions):
                if (answer := self.turn.ask(Question(call_id, tool, questions))) is not None:
                    answers = _answers([first_text(question, "question") for question in questions], answer)
                    return {"behavior": "allow", "updatedInput": {**arguments, "answers": answers}}
                refusal = "The user did not answer."
            case _:
                if self.turn.approve(_permission(call_id, tool, arguments, self.turn)):
                    return {"behavior": "allow", "updatedInput": arguments}
                refusal = self.turn.denial(call_id)
        return {"behavior": "deny", "message": refusal, "interrupt": self.turn.cancel.requested}


def _answers(questions: list[str], text: str) -> dict[str, str]:
    """Split the user's text into one answer per question.

    Each line answers one question, and may start by repeating it. If the number of lines differs, the whole
    text answers every question.
    """
    if len(lines := text.split("\n")) != len(questions):
        return dict.fromkeys(questions, text)
    return {
        asked: line.removeprefix(f"{asked} ").strip() for asked, line in zip(questions, lines, strict=True)
    }


def _permission(call_id: str, tool: str, arguments: Json, turn: Turn) -> Permission:
    if tool in COMMAND_TOOLS:
        return command_permission(turn, call_id, tool, arguments)
    if tool in EDIT_TOOLS:
        return edit_permission(turn, call_id, tool, arguments, [edited_path(arguments)])
    if tool in READ_TOOLS and (path := first_text(arguments, "file_path", "path")):
        return Permission(call_id, tool, "read", [path], arguments)
    return Permission(call_id, tool, "other", [first_text(arguments, "url", "pattern") or tool], arguments)
