"""Listing agents as models, and running one."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Literal

from flask import Response, request
from typing_extensions import TypedDict

from ...adapters import Attachment
from ...engine.agents import Agent
from ...engine.attachments.uploads import check_count
from ...engine.errors import Refusal
from ...engine.journal.answers import Overflowed, await_output, completed
from ...engine.journal.viewers import Viewer
from ...engine.prompts import NewSession, Prompt
from ...engine.records import StoredTurn
from ...web.call import Call
from ...web.files import inline
from ...web.narration import narrate
from ...web.routing import Protocol
from .completion import EVENTS, STATUSES, ChatCompletion, Completion, envelope
from .request import CompletionRequest, GivenFile

#: How long a stream's headers wait for the first output, in case the prompt overflows the model's context.
OVERFLOW_SECONDS = 2
NO_RESPONSES = (
    "This server has the Chat Completions API, and not the Responses API."
    " With LangChain, pass use_responses_api=False"
)

blueprint = Protocol(
    "openai",
    __name__,
    envelope=envelope,
    statuses=STATUSES,
    territory=["/v1/"],
    advice={"/v1/responses": NO_RESPONSES},
)


class Model(TypedDict):
    id: str
    object: Literal["model"]
    created: int
    owned_by: str


class Models(TypedDict):
    object: Literal["list"]
    data: list[Model]


def _show(agent: Agent) -> Model:
    return {"id": agent.name, "object": "model", "created": 0, "owned_by": "turnwire"}


@blueprint.operation("GET", "/v1/models")
def list_models(call: Call) -> Models:
    """The enabled agents that the caller may use."""
    agents = call.agents.visible_to(call.caller)
    return {"object": "list", "data": [_show(agent) for agent in agents if agent.settings.enabled]}


@blueprint.operation("GET", "/v1/models/<model>")
def get_model(call: Call, model: str) -> Model:
    """One agent."""
    return _show(call.agents.get(call.caller, model))


@blueprint.operation(
    "POST",
    "/v1/chat/completions",
    starts_turn=True,
    errors=[502],
    events=EVENTS,
    named_events=False,
    headers={"X-Session-Id": "Continue this stored session, or start it, with the last message."},
)
def complete(call: Call, body: CompletionRequest) -> ChatCompletion | Response:
    """Run a turn on the agent that `model` names. Hanging up cancels it, unless a header says otherwise.

    With `X-Session-Id` or `Idempotency-Key`, the client can come back for the answer.
    """
    session_id = request.headers.get("X-Session-Id", "").strip() or None
    agent, store = call.agents.get(call.caller, body.model).name, partial(_store, call)
    *context, last = body.messages
    prompt = Prompt(text=last.text, attachments=store(last.files), session_id=session_id, agent=agent)
    if session_id and call.engine.sessions.find(call.caller, session_id):
        prompt.new_session = None
    else:
        history = [message.stored(store) for message in context]
        prompt.new_session = NewSession(temporary=session_id is None, history=history)
    prompt.outlives_client = bool(session_id or call.idempotency_key)
    turn = call.ask(prompt)

    # The official clients would otherwise answer a 5xx by running the turn again, tools and all.
    call.headers["X-Should-Retry"] = "false"
    if session_id:
        call.headers["X-Session-Id"] = session_id
    completion = Completion(turn, usage_apart=bool(body.stream_options.include_usage))
    viewing = _viewing(call, turn, outlives_client=prompt.outlives_client)

    def chunks() -> Iterator[bytes]:
        with viewing as viewer:
            yield from narrate(viewer, completion.render, opening=completion.opening())

    if body.stream:
        _refuse_overflow(call, turn)
        return call.stream(chunks())
    with viewing as viewer:
        return completion.whole(completed(viewer))


def _store(call: Call, files: list[GivenFile]) -> list[Attachment]:
    check_count(len(files), call.settings)
    return [
        call.engine.attachments.get(call.caller, file.file_id or "")
        if file.file_data is None
        else inline(call.caller, file.file_data, file.filename or "")
        for file in files
    ]


def _refuse_overflow(call: Call, turn: StoredTurn) -> None:
    """Clients shorten their history on this 400. Every other failure is reported in the stream."""
    deadline = time.monotonic() + OVERFLOW_SECONDS
    try:
        await_output(call.engine.viewers.view(turn, until=lambda: time.monotonic() > deadline))
    except Overflowed:
        raise
    except Refusal:
        return


@contextmanager
def _viewing(call: Call, turn: StoredTurn, *, outlives_client: bool) -> Iterator[Viewer]:
    viewer = call.engine.viewers.view(turn, until=call.connection.hung_up)
    try:
        yield viewer
    finally:
        if not (viewer.ended or outlives_client):
            call.engine.turns.cancel(turn)
