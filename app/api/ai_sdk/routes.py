"""Sending a message or a decision, and the three routes of a page that can be reloaded."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial

from flask import Response

from ...engine.history import StoredMessage
from ...engine.records import StoredTurn
from ...web.call import Call
from ...web.front_ends.bookmarks import Bookmark
from ...web.front_ends.chats import Chat
from ...web.front_ends.legs import Leg
from ...web.front_ends.outline import remainder
from ...web.problems import detail
from ...web.responses import DONE, unnamed_frames
from ...web.routing import Protocol
from .frames import EVENTS, render, start
from .messages import UIMessage, show
from .request import ChatQuery, ChatRequest, SentMessage, SentPart
from .tool_parts import ToolParts

CHAT = "/ai-sdk/chat/<path:chat_id>"

blueprint = Protocol("ai_sdk", __name__, envelope=detail, territory=["/ai-sdk/"])


@blueprint.operation("POST", "/ai-sdk/chat", starts_turn="sometimes", events=EVENTS, named_events=False)
def send(call: Call, body: ChatRequest, query: ChatQuery) -> Response:
    """Run the last message, or decide an approval, and stream the answer up to its next approval.

    A message whose id is stored already replaces that one, and all that follows it.
    """
    chat, message = Chat(call, body.id), body.subject
    if message.role == "user":
        turn = chat.ask(body.drafts(), body.agent or query.agent, can_answer=False)
        return _stream(call, _follow(call, turn))
    return _stream(call, _decide(call, chat, message))


class NoTurn(Response):
    default_status = 204


@blueprint.operation("GET", f"{CHAT}/stream", events=EVENTS, named_events=False)
def resume(call: Call, chat_id: str) -> Response | NoTurn:
    """Replay the turn that is under way from its start, and follow it. Without one, the status is 204."""
    turn = Chat(call, chat_id).turn_to_follow()
    return _stream(call, _follow(call, turn)) if turn else NoTurn()


@blueprint.operation("GET", f"{CHAT}/messages")
def get_messages(call: Call, chat_id: str) -> Iterable[UIMessage]:
    """The chat's history, without the answer that is under way. An unknown chat has none."""
    chat = Chat(call, chat_id)
    return (show(message, chat.url_of) for message in chat.history())


@blueprint.operation("POST", f"{CHAT}/stop", status=204)
def stop(call: Call, chat_id: str) -> None:
    """Cancel the chat's turn, if it has one. Hanging up does not, because a reload looks the same."""
    Chat(call, chat_id).stop()


def _decide(call: Call, chat: Chat, held: SentMessage) -> Iterator[bytes]:
    """If the turn has ended, the rest of the answer comes from history. An edit may have deleted it there."""
    decisions = held.decisions()
    turn, _ = chat.decide(decisions)
    if turn:
        return _follow(call, turn, held.parts, list(decisions))
    last, tools = max(decisions, key=lambda bookmark: bookmark.written), ToolParts(held.parts)
    answer = chat.message(last.answer_id) or StoredMessage("assistant", [], outcome="cancelled")
    rest = (frame for cue in remainder(answer, last) for frame in render(tools, cue))
    return unnamed_frames([start(last.answer_id), *rest])


def _follow(
    call: Call, turn: StoredTurn, held: Sequence[SentPart] = (), after: Sequence[Bookmark] = ()
) -> Iterator[bytes]:
    return Leg(call, turn, after=after).play([start(turn.answer_id)], partial(render, ToolParts(held)))


def _stream(call: Call, chunks: Iterator[bytes]) -> Response:
    def closed() -> Iterator[bytes]:
        yield from chunks
        yield DONE

    call.headers["x-vercel-ai-ui-message-stream"] = "v1"
    return call.stream(closed())
