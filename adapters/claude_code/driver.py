"""Our end of Claude Code's stream-json protocol: prompts, control requests, and the requests it makes."""

import logging
import re
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from typing import NamedTuple

from ..attachments import Attachment
from ..blocks import in_base64, text_blocks
from ..contract import AgentError, Readiness, Refused
from ..events import Output
from ..functions import rounding_problem
from ..history import as_reply
from ..process.driver import Driver, SessionLost, Stopped
from ..process.pipes import AgentProcess
from ..process.versions import require_version
from ..reading.json_values import Json, content_text, first_text, table
from ..turn import Question, is_skill
from . import mcp
from .permissions import is_harmless, permission_for, tools_called
from .project import PLUGIN
from .translate import HOW_TO_LOG_IN, SUBAGENT_TOOLS, ClaudeTranslator
from .usage import Meter, running_totals

log = logging.getLogger("turnwire")

#: Earlier versions send the model any file that a skill names with "@", whatever the execution mode.
LOWEST_VERSION = "2.1.299"

#: Claude Code waits for our reply to these before it calls the model again, in a sub-agent too. It runs no
#: hooks with CLAUDE_CODE_SIMPLE, where the budget is checked while the call begins.
HOOKS = {event: [{"hookCallbackIds": ["budget"]}] for event in ("PostToolBatch", "PostCompact")}
#: These tools make model calls that only the running totals show in full.
MODEL_TOOLS = (*SUBAGENT_TOOLS, "Skill", "SendMessage", "WebFetch", "WebSearch")
#: The id of a request for the totals. It is followed by the id of the hook that waits for them, if any.
TOTALS = "totals:"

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
    #: Whether it loads settings files that may hold the operator's deny rules.
    loads_settings: bool = False


class ClaudeDriver(Driver):
    def __init__(self, process: AgentProcess, launch: object, opening: Opening, cleanup: ExitStack) -> None:
        super().__init__(process, launch)
        self._opening = opening
        #: The line with which the newest turn began.
        self._init: Json = {}
        self._meter = Meter()
        self._cleanup = cleanup

    def converse(self) -> Iterator[Output]:
        if not self._init:
            self._version()
            self._shape_process()
            # The prompt is stored before `init` names the session, so the id is noted for erasure first.
            self.session = self._opening.session
            if self.state:
                saved = self._require("get_usage", skip_behaviors=True)
                self._meter = Meter(running_totals(table(saved, "session")))
        if self._opening.loads_settings:
            self._check_settings()
        self._send_prompt()
        self._init = self._await(type="system", subtype="init")
        self.session = first_text(self._init, "session_id")
        functions = mcp.function_names(self.shape.toolbox)
        translator = ClaudeTranslator(self.answer, self._meter, functions, self._opening.how_to_log_in)
        try:
            while not translator.finished:
                line = self.receive()
                if not self.shape.builtin_tools:
                    self._forbid_own_tools(line)
                if line.get("type") == "control_response":
                    yield from self._take_totals(table(line, "response"), translator)
                elif line.get("type") != "control_request":
                    yield from translator.translate(line)
                    if line.get("subtype") == "compact_boundary":
                        self._ask_for_totals()
                    elif line.get("status") == "requesting" and translator.is_call_due:
                        self._check_budget()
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
        self._require("initialize", hooks=HOOKS, **self._opening.prompt, **mcp.own_server(self.shape.toolbox))
        if self.shape.mcp_servers:
            errors = self._require("mcp_set_servers", servers=mcp.servers(self.shape)).get("errors")
            for name, error in errors.items() if isinstance(errors, dict) else ():
                log.warning("Claude Code goes on without the MCP server %s: %s", name, error)

    def _check_settings(self) -> None:
        settings = self._require("get_settings")
        # Claude Code silently ignores all of a file that has one mistake.
        for error in settings.get("errors") or ():
            cause = ": ".join(filter(None, (first_text(error, key) for key in ("file", "path", "message"))))
            raise AgentError(f"Claude Code would ignore a settings file and its deny rules. Correct {cause}")
        effective = table(settings, "effective")
        has_hook = table(effective, "hooks").get("PermissionRequest") and not effective.get("disableAllHooks")
        # The toolbox asks about the operator's functions by itself.
        has_other_tools = self.shape.builtin_tools or self.shape.mcp_servers
        if has_hook and has_other_tools and self.turn.mode != "autonomous":
            raise AgentError(
                "Claude Code's settings have a PermissionRequest hook, which can approve a call that the mode"
                f" `{self.turn.mode}` would not. Remove it, or give the agent a CLAUDE_CONFIG_DIR of its own."
            )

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

    def _control(self, subtype: str, request_id: str = "", **fields: object) -> None:
        request = {"subtype": subtype, **fields}
        self.process.send(
            {"type": "control_request", "request_id": request_id or subtype, "request": request}
        )

    def _exchange(self, subtype: str, **fields: object) -> Json:
        """Send a request, and wait for its reply. One about the last turn's totals may come first."""
        self._control(subtype, subtype, **fields)
        while (reply := table(self._await(type="control_response"), "response")).get("request_id") != subtype:
            pass
        return reply

    def _call(self, subtype: str) -> Json:
        return table(self._exchange(subtype), "response")

    def _require(self, subtype: str, **fields: object) -> Json:
        """Like `_call`, for a request that the turn must not go on without."""
        match reply := self._exchange(subtype, **fields):
            case {"subtype": "success", "response": dict(result)}:
                return result
        raise AgentError(f"Claude Code refused the agent's settings: {first_text(reply, 'error')}")

    def _forbid_own_tools(self, line: Json) -> None:
        """A later Claude Code may have a tool that `--tools` does not take away."""
        for tool in tools_called(line, self._init):
            servers = tuple(f"mcp__{server}__" for server in self.shape.mcp_servers)
            if not (tool in mcp.function_names(self.shape.toolbox) or tool.startswith(servers)):
                raise AgentError(f"Claude Code called its own tool {tool}, although builtin_tools is false.")

    def _before_model_call(self, hook_id: str, event: Json) -> None:
        """With a subscription, a request for the totals also fetches the plan's limits, so few are made."""
        tools = [first_text(call, "tool_name") for call in event.get("tool_calls") or ()]
        if "agent_id" in event or not tools or any(tool in MODEL_TOOLS for tool in tools):
            self._ask_for_totals(hook_id)
        else:
            self._release(hook_id)

    def _ask_for_totals(self, hook_id: str = "") -> None:
        """The reply is not awaited, since the lines of the turn go on meanwhile."""
        self._control("get_usage", TOTALS + hook_id, skip_behaviors=True)

    def _take_totals(self, reply: Json, translator: ClaudeTranslator) -> Iterator[Output]:
        if (request_id := first_text(reply, "request_id")).startswith(TOTALS):
            yield from translator.reconcile(table(table(reply, "response"), "session"))
            if hook_id := request_id.removeprefix(TOTALS):
                self._release(hook_id)
            elif translator.is_call_due:
                self._check_budget()

    def _release(self, hook_id: str) -> None:
        """Let the next model call begin, unless the turn is stopping."""
        self._check_budget()
        if not self.turn.cancel.requested:
            self._reply({"request_id": hook_id}, subtype="success", response={})

    def _check_budget(self) -> None:
        # A refusal has stopped the turn. The process is then interrupted, and reports its last totals.
        with suppress(Refused):
            if not self.turn.cancel.requested:
                self.turn.check_budget(0)

    def _run_function(self, line: Json, call: mcp.Call, translator: ClaudeTranslator) -> Iterator[Output]:
        events = self.call_function(call.call_id, call.name, call.arguments)
        if translator.hand_over(call.call_id):
            # The call was shown where the model made it. By now, text that followed it may be out too.
            next(events)
        result = yield from events
        # A reply would set the model going again before the interrupt arrives.
        if not self.turn.cancel.requested:
            self._reply(line, subtype="success", response=call.reply(result))
        elif not result.failed:
            self.has_lost_result = True

    def _serve(self, line: Json) -> None:
        match line.get("request"):
            case {"subtype": "can_use_tool", "tool_name": str(tool), "input": dict(arguments), **request}:
                if tool in mcp.function_names(self.shape.toolbox) and mcp.is_own_server(request, self._init):
                    decision = {"behavior": "allow", "updatedInput": arguments}  # the toolbox will ask
                elif is_harmless(tool, arguments, request, self._init):
                    decision = {"behavior": "allow", "updatedInput": arguments}
                else:
                    decision = self._decide(first_text(request, "tool_use_id"), tool, arguments)
                self._reply(line, subtype="success", response=decision)
            case {"subtype": "hook_callback", "input": dict(event)}:
                self._before_model_call(first_text(line, "request_id"), event)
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
                    answers = _answers([first_text(each, "question") for each in questions], as_reply(answer))
                    return {"behavior": "allow", "updatedInput": {**arguments, "answers": answers}}
                refusal = "The user did not answer."
            case _ if tool.startswith("mcp__") and (problem := rounding_problem(arguments)):
                refusal = problem
            case _:
                if self.turn.approve(permission_for(self.turn, call_id, tool, arguments)):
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
