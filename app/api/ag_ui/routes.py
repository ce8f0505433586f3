"""The one route, which takes a prompt, a decision, a Stop, or a request for the thread."""

from collections.abc import Collection

from flask import Response, request

from ...engine.records import StoredTurn
from ...web.call import Call
from ...web.front_ends.bookmarks import Bookmark
from ...web.front_ends.chats import Chat
from ...web.front_ends.legs import Leg
from ...web.problems import detail
from ...web.responses import unnamed_frames
from ...web.routing import Protocol
from .frames import EVENTS, Run
from .request import RunInput

blueprint = Protocol("ag_ui", __name__, envelope=detail, territory=["/ag-ui/"])


@blueprint.operation("POST", "/ag-ui/<agent_id>", starts_turn="sometimes", events=EVENTS, named_events=False)
def run_agent(call: Call, agent_id: str, body: RunInput) -> Response:
    """Run the last message, or answer an interrupt, and stream the turn up to its next interrupt.

    A message whose id is stored already replaces that one, and all that follows it. A run with no messages
    loads the thread, and follows its turn. Hanging up on any other run cancels the turn.
    """
    agent, chat = call.agents.get(call.caller, agent_id).name, Chat(call, body.threadId)
    if body.forwardedProps.stop:
        chat.stop()
    elif body.resume and not _has_new_prompt(chat, body):
        decisions = dict(entry.decision() for entry in body.resume)
        turn, in_time = chat.decide(decisions)
        if turn and in_time:
            return _drive(call, chat, body, turn, after=decisions)
    elif body.messages:
        return _drive(call, chat, body, chat.ask(body.drafts(), agent, can_answer=True))
    return _load(call, chat, body)


def _has_new_prompt(chat: Chat, body: RunInput) -> bool:
    """The client starts no run that leaves an interrupt open, so a new prompt may come with a `resume`."""
    return any(last.role == "user" and last.id and not chat.message(last.id) for last in body.messages[-1:])


def _drive(
    call: Call, chat: Chat, body: RunInput, turn: StoredTurn, after: Collection[Bookmark] = ()
) -> Response:
    """Dropping the connection is the only Stop that a stock front end has."""
    run, leg = Run(chat, body, turn), Leg(call, turn, after=after, shows_questions=True)
    # A client sends its files again with every run, until a snapshot gives it their URLs instead.
    is_heavy = not after and len(request.get_data()) > call.settings.max_body_bytes
    opening = [run.started(), *([run.loaded()] if is_heavy else [])]
    return call.stream(leg.play(opening, run.render, hang_up_cancels=not body.forwardedProps.background))


def _load(call: Call, chat: Chat, body: RunInput) -> Response:
    turn = chat.turn_to_follow()
    run = Run(chat, body, turn)
    opening = [run.started(), run.loaded()]
    if turn is None:
        return call.stream(unnamed_frames([*opening, run.finished()]))
    return call.stream(Leg(call, turn, shows_questions=True).play(opening, run.render))
