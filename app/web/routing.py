"""The blueprint class of every protocol. It takes each request through the same steps:

origin, the host's `authenticate` and teardown, turnstile, credential, the user's share, rate limit, query,
body, the route itself, and any error into the protocol's envelope. Nothing may wait before the teardown.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, Literal, TypeVar, get_type_hints

from flask import Blueprint, Flask, Response, current_app, request
from werkzeug.exceptions import HTTPException, MethodNotAllowed
from werkzeug.routing import Map, Rule

from . import access, files, parsing, responses
from .call import Call
from .problems import Problem, Statuses, diagnose
from .service import current_service
from .teardown import release_host

View = TypeVar("View", bound=Callable[..., Any])


@dataclass
class Operation:
    """A route, with all that serving and describing it takes."""

    methods: Sequence[str]
    rule: str
    view: Callable[..., Any]
    access: access.Access
    #: Whether a request counts against the key's rate limit. With "sometimes", the view calls `claim_turn`.
    starts_turn: bool | Literal["sometimes"] = False
    status: int = 200
    #: The statuses that the route itself answers, beyond those of the shared steps.
    errors: Sequence[int] = ()
    #: For a streaming route: each event's name, and its data as a type, a dict of field types, or literal
    #: text.
    events: Mapping[str, Any] = field(default_factory=dict)
    #: False if its frames have no `event:` line, and the names only label them in the OpenAPI document.
    named_events: bool = True
    #: The media type of a `Response` that is not a stream of events.
    media_type: str = "*/*"
    #: The request headers that it reads, and what each means.
    headers: Mapping[str, str] = field(default_factory=dict)
    #: Whether a page of an allowed origin may load it in an `<img>`, which does not use CORS.
    is_image: bool = False

    def __post_init__(self) -> None:
        hints = get_type_hints(self.view)
        self.body, self.query, self.returns = hints.get("body"), hints.get("query"), hints["return"]
        self.takes_upload = "upload" in hints

    def run(self, call: Call, arguments: dict[str, Any]) -> Response:
        result = self.view(call, **arguments)
        if isinstance(result, Response):
            return result
        if result is None:
            return Response(status=self.status)
        return responses.json_response(call.connection, result, self.status, call.hold)


class Protocol(Blueprint):
    def __init__(
        self,
        name: str,
        import_name: str,
        *,
        envelope: Callable[[Problem], Any],
        statuses: Statuses | None = None,
        access: access.Access = access.USER,
        territory: Sequence[str] = (),
        advice: Mapping[str, str] | None = None,
        response_headers: Callable[[], dict[str, str]] = dict,
    ) -> None:
        """An unknown path that starts with one of `territory` gets its 404 in this protocol's envelope.

        `advice` has the message for some such paths, by how they start.
        """
        super().__init__(f"turnwire_{name}", import_name)
        self.envelope = envelope
        self.statuses = statuses or {}
        self.access = access
        self.territory = territory
        self.advice = advice or {}
        self.response_headers = response_headers
        self._by_name: dict[str, Operation] = {}

    @property
    def operations(self) -> list[Operation]:
        return list(self._by_name.values())

    def operation(self, methods: str, rule: str, **options: Any) -> Callable[[View], View]:
        """The view takes the `Call`, the rule's variables, and any `query`, `body` or `upload` it declares.

        It returns a `Response`, JSON, or None for no content. `options` are fields of `Operation`.
        """

        def register(function: View) -> View:
            options.setdefault("access", self.access)
            operation = self._by_name[function.__name__] = Operation(
                methods.split(), rule, function, **options
            )
            self.add_url_rule(
                rule,
                function.__name__,
                view,
                methods=[*operation.methods, "OPTIONS"],
                provide_automatic_options=False,
                merge_slashes=False,
            )
            return function

        return register

    def serve(self, name: str, path: dict[str, Any]) -> Response:
        operation = self._by_name[name]
        return self._answer(lambda call: self._serve(operation, call, path), is_image=operation.is_image)

    def refuse(self, problem: Problem) -> Response:
        return self._answer(lambda call: self._envelop(call, problem))

    def _answer(self, serve: Callable[[Call], Response], *, is_image: bool = False) -> Response:
        call = Call(current_service())
        call.headers |= self.response_headers()
        try:
            call.headers |= access.check_origin(call.service, is_image=is_image)
            response = serve(call)
        except Exception as error:
            # In a variable, the problem would form a cycle with its traceback and keep the body in memory.
            for_customers = call.settings.for_customers
            response = self._envelop(call, diagnose(error, self.statuses, for_customers=for_customers))
        call.finish(response)
        response.headers.update(call.headers)
        return response

    def _serve(self, operation: Operation, call: Call, arguments: dict[str, Any]) -> Response:
        if request.method == "OPTIONS":
            return Response(status=204, headers=access.preflight(_allowed_methods()))
        operation.access.ask_host(call.service)
        release_host()
        if operation.starts_turn or operation.events:
            call.engine.entrance.wait()
        call.admit(operation.access.identify(call.service))
        access.check_visitor(call.caller)
        if operation.starts_turn is True:
            call.claim_turn()
        if operation.query:
            arguments["query"] = parsing.read_query(operation.query)
        if operation.body:
            arguments["body"] = parsing.read_body(operation.body, call.settings, call.receive)
        if operation.takes_upload:
            arguments["upload"] = files.read_upload(call.settings, call.receive)
        return operation.run(call, arguments)

    def _envelop(self, call: Call, problem: Problem) -> Response:
        call.headers |= problem.headers
        response = responses.json_response(call.connection, self.envelope(problem), problem.status)
        response.call_on_close(call.connection.discard_body)
        return response


def view(**path: Any) -> Response:
    """The Flask view of every route, so that a host can name them all at once, as to its CSRF check."""
    name, _, operation = str(request.endpoint).rpartition(".")
    protocol = current_app.blueprints[name]
    assert isinstance(protocol, Protocol)
    return protocol.serve(operation, path)


def defer_to_host(app: Flask, **signal: Any) -> None:
    """Let the host's route win over an equal one of ours, such as `/health`, whichever was added first.

    Many hosts have an `/api/files/` of their own, where any of their routes that matches wins. Call this
    on `request_started`, so that the hooks of the host's blueprint still run.
    """
    if not ((ours := request.url_rule) and isinstance(app.blueprints.get(request.blueprint or ""), Protocol)):
        return
    folder = f"{current_service().url_prefix}{files.FILES}/"
    in_folder = ours.rule.startswith(folder)
    for rule in app.url_map.iter_rules():
        if (
            (rule.rule.startswith(folder) if in_folder else rule.rule == ours.rule)
            and (rule.host, rule.subdomain) == (ours.host, ours.subdomain)
            and not rule.endpoint.startswith("turnwire_")
        ):
            alone = _map_of(app.url_map, rule.rule, None if rule.methods is None else frozenset(rule.methods))
            with suppress(HTTPException):
                _, variables = alone.bind("").match(request.path, request.method)
                request.url_rule, request.view_args = rule, {**(rule.defaults or {}), **variables}
                return


@lru_cache(maxsize=64)
def _map_of(hosts: Map, rule: str, methods: frozenset[str] | None) -> Map:
    """A map of one of the host's rules. Making it compiles code, which is too slow for each request."""
    return Map([Rule(rule, methods=methods)], converters=hosts.converters)


def refuse_unrouted(protocols: Sequence[Protocol], *, alone: bool) -> Response | None:
    """Answer a 404 or 405 for one of our paths. Other paths are left to the host, unless we run `alone`."""
    error = request.routing_exception
    if isinstance(error, MethodNotAllowed):
        adapter = current_app.create_url_adapter(request)
        assert adapter and error.valid_methods
        endpoint, _ = adapter.match(method=min(error.valid_methods))
        owner = next((each for each in protocols if endpoint.startswith(f"{each.name}.")), None)
        methods = _allowed_methods()
        problem = Problem(405, f"This path takes only {methods}", headers={"Allow": methods})
        return owner.refuse(problem) if owner else None
    prefix = current_service().url_prefix
    if error is None or error.code != 404 or not (alone or prefix):
        return None
    claims = {
        start: each
        for each in protocols
        for start in each.territory
        if request.path.startswith(prefix + start)
    }
    owner = claims[max(claims, key=len)] if claims else protocols[0] if alone else None
    if owner is None:
        return None
    advice = [text for start, text in owner.advice.items() if request.path.startswith(prefix + start)]
    return owner.refuse(Problem(404, ". ".join(["No such route", *advice])))


def _allowed_methods() -> str:
    adapter = current_app.create_url_adapter(request)
    assert adapter
    return ", ".join(sorted(adapter.allowed_methods()))
