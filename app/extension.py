"""Turnwire as a Flask extension, and the Python interface to its agents."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import UTC, date, datetime, time
from typing import Any, Concatenate, Literal, Protocol, TypeVar
from uuid import UUID

from flask import Flask, Request, current_app, has_app_context

from .adapters import Usage
from .adapters.contract import Refused
from .adapters.functions import check_callable
from .engine.errors import Invalid, Refusal, TryLater
from .engine.host import Answer, BeforeTurn, Hooks, Submitted
from .engine.journal.stored_events import plain
from .engine.prompts import Prompt
from .engine.users.keys import Caller
from .mounting import mount
from .web.access import name_of
from .web.routing import view
from .web.service import Service


class HasId(Protocol):
    def get_id(self) -> object: ...


#: What `authenticate` returns for a user: their id, or an object with Flask-Login's `get_id`.
User = str | int | UUID | HasId
Screen = TypeVar("Screen", bound=Callable[Concatenate[str, str, str, ...], object])
AfterTurn = TypeVar("AfterTurn", bound=Callable[[Answer], object])


class Turnwire:
    """Serves the chat APIs from a Flask app, and lets that app's own code use the agents.

    `authenticate` is given each request, and returns its user's id or None. It replaces keys and
    local mode. `config` is the path of a TOML file. Any setting may follow by name, and wins over the
    environment and the file; `agents` maps a name to a table of settings, or to an `Adapter`.

    The methods act on the current app, or outside an application context on this object's only app.
    """

    #: The view function of all of Turnwire's routes, as in `csrf.exempt(Turnwire.view)`.
    view = staticmethod(view)

    def __init__(
        self,
        app: Flask | None = None,
        *,
        url_prefix: str = "",
        authenticate: Callable[[Request], object] | None = None,
        config: str | os.PathLike[str] | None = None,
        audience: Literal["team", "customers"] | None = None,
        **settings: Any,
    ) -> None:
        self._options = {"url_prefix": url_prefix, "authenticate": authenticate, "config": config, **settings}
        if audience is not None:
            self._options["audience"] = audience
        # These names are mangled, so that they cannot clash with those of a host's subclass.
        self.__hooks = Hooks()
        self.__apps = 0
        self.__only_app: Flask | None = None
        if app is not None:
            self.init_app(app)

    def init_app(self, app: Flask, **options: Any) -> None:
        """`options` are the constructor's, for this app alone."""
        mount(app, self.__hooks, False, **self._options | options)
        self.__apps += 1
        self.__only_app = app if self.__apps == 1 else None

    def before_turn(self, hook: Screen) -> Screen:
        """Call `hook(user, agent, text)` with each text that a client sends toward the model.

        It raises `Refused` to turn the text down, or returns a string to use in its place. It also gets the
        text's `source` and the `turn`, if it has parameters for them.
        """
        self.__hooks.before_turn.append(BeforeTurn(hook))
        return hook

    def after_turn(self, hook: AfterTurn) -> AfterTurn:
        """Call `hook(answer)` in the background, at least once for every turn that ends."""
        check_callable(hook, "An after_turn hook", "answer")
        self.__hooks.after_turn.append(hook)
        return hook

    def ask(
        self,
        text: str,
        *,
        user: User,
        agent: str | None = None,
        session_id: str | None = None,
        as_user: bool = False,
    ) -> Answer:
        """Run a turn and wait for it. A tool that needs approval is refused, since nobody is there to ask.

        The user's clients get only the answer, and list no new session for it, unless the prompt is sent
        `as_user`. Raises `Refused` if the prompt is not accepted. A turn that fails returns an answer
        that says so.
        """
        with self.__as(user) as (service, caller):
            prompt = _prompt(text, agent, session_id, as_user)
            prompt.lists_session = as_user
            return service.any_engine.answer(caller, prompt)

    def submit(
        self,
        text: str,
        *,
        user: User,
        agent: str | None = None,
        session_id: str | None = None,
        as_user: bool = False,
    ) -> Submitted:
        """Store a prompt for a server to answer. The user's own chat can show its approvals."""
        with self.__as(user) as (service, caller):
            prompt = _prompt(text, agent, session_id, as_user)
            prompt.opened, prompt.can_approve, prompt.can_answer = False, True, True
            ticket = service.any_engine.submit(caller, prompt)
        return Submitted(session_id=ticket.public_session_id, stream_id=ticket.stream_id)

    def usage(self, user: User, since: datetime | date | None = None) -> Usage:
        """What the user's ended turns have used, even if their sessions were deleted. A date is in UTC."""
        with self.__as(user) as (service, caller):
            return service.any_engine.usage(caller.user, _milliseconds(since) if since else 0)

    def export(self, user: User, *, everything: bool = False) -> dict[str, Any]:
        """What is kept of the user, as JSON data. `everything` adds what they are not shown."""
        with self.__as(user) as (service, caller):
            return service.any_engine.export(caller.user, everything=everything)

    def erase(self, user: User) -> None:
        """Stop the user's turns, and remove all that is kept of them. It is safe to call it again.

        Raises `AgentError`, after removing all else, if something remains.
        """
        with self.__as(user) as (service, caller):
            service.any_engine.erase(caller.user)

    @contextmanager
    def __as(self, user: User) -> Iterator[tuple[Service, Caller]]:
        service = self.__service()
        if (name := name_of(user)) is None:
            raise ValueError("user: expected the id of a user who is signed in")
        try:
            yield service, Caller(name)
        except Refusal as refusal:
            seconds = refusal.seconds if isinstance(refusal, TryLater) else None
            raise Refused(str(refusal), retry_after=seconds) from refusal

    def __service(self) -> Service:
        for app in current_app if has_app_context() else None, self.__only_app:
            service = app and app.extensions.get("turnwire")
            if isinstance(service, Service) and service.host.hooks is self.__hooks:
                return service
        fix = "Call it inside `with app.app_context():`" if self.__apps else "Call init_app(app) first"
        raise RuntimeError(f"This Turnwire cannot tell which app to use. {fix}")


def _prompt(text: str, agent: str | None, session_id: str | None, as_user: bool) -> Prompt:
    if not (isinstance(text, str) and text.strip()):
        raise Invalid("text: expected a message that is not empty")
    session_id = str(session_id) if session_id else None
    return Prompt(text=plain(text), agent=agent, session_id=session_id, hidden=not as_user)


def _milliseconds(moment: datetime | date) -> int:
    if not isinstance(moment, datetime):
        moment = datetime.combine(moment, time(), UTC)
    return int(moment.timestamp() * 1000)
