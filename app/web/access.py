"""Who may call: browsers' origins, local mode, keys, and the host application's own check."""

import hmac
import re
from collections.abc import Callable, Sized
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from ipaddress import IPv6Address, ip_address
from types import NoneType
from typing import Any
from urllib.parse import urlsplit
from uuid import UUID
from wsgiref.types import WSGIEnvironment

from flask import request
from werkzeug.exceptions import HTTPException

from ..engine.policy import logged
from ..engine.users.keys import LOCAL, Caller, digest
from .problems import Problem
from .service import Service

#: The anonymous caller. It owns nothing, because a key's name is never empty.
NOBODY = Caller("")
#: The place in the WSGI environment for the name that the host's `authenticate` gave.
SIGNED_IN = "turnwire.user"
MAKE_A_KEY = "Create one with `turnwire keys create NAME`"
EXPOSED = (
    "Retry-After, X-RateLimit-Limit, X-RateLimit-Remaining, X-RateLimit-Reset, X-Request-Id, X-Session-Id"
)


@dataclass(frozen=True)
class Access:
    """How a route learns who is calling. `identify` raises a `Problem` to refuse."""

    identify: Callable[[Service], Caller]
    #: The credentials that the route accepts, by their names in the OpenAPI document.
    schemes: tuple[str, ...] = ()
    #: Calls the host's `authenticate` for `identify`, which runs once the host holds nothing any more.
    ask_host: Callable[[Service], None] = lambda service: None


def unauthorized(message: str) -> Problem:
    return Problem(401, message, headers={"WWW-Authenticate": "Bearer"})


def bearer() -> str:
    scheme, _, token = request.headers.get("Authorization", "").strip().partition(" ")
    return token.strip() if scheme.lower() == "bearer" else ""


def _secret() -> str:
    return request.headers.get("X-API-Key", "").strip() or bearer()


def _ask_host(service: Service) -> None:
    if service.authenticate:
        request.environ[SIGNED_IN] = name_of(service.authenticate(request))


def _key_holder(service: Service) -> Caller:
    if service.authenticate:
        if (name := request.environ.get(SIGNED_IN)) is None:
            raise Problem(401, "Not signed in")
        if name == LOCAL.user and service.settings.for_customers and service.engine.sessions.has_local_ones():
            detail = "The id `local` has sessions from local mode. Run `turnwire users erase local`"
            raise Problem(403, logged("This user's id is in use", None, detail))
        return Caller(name)
    keys = service.engine.keys
    if not (secret := _secret()):
        advice = "" if keys.exist() else f". {MAKE_A_KEY}"
        raise unauthorized(f"An API key is needed, as `Authorization: Bearer KEY`{advice}")
    if caller := keys.identify(secret):
        return caller
    raise unauthorized("The API key is unknown or revoked" + ("" if keys.exist() else f". {MAKE_A_KEY}"))


def name_of(user: Any) -> str | None:
    """The name that a user's sessions are stored under, from what `authenticate` returned."""
    signed_in = getattr(user, "is_authenticated", True)
    if not (signed_in() if callable(signed_in) else signed_in):
        return None
    if callable(getattr(user, "get_id", None)):
        user = user.get_id()
    # `isinstance` and `__class__` see through proxies. No `__str__` is called, as users may share its text.
    if isinstance(user, NoneType | bool | Sized) and not user:
        return None
    if isinstance(user, UUID):
        return str(UUID(int=user.int))
    if isinstance(user, int) and not isinstance(user, bool):
        return str(int(user))
    if not isinstance(user, str):
        kinds = "a string, an integer, a UUID or an object with get_id()"
        raise TypeError(f"A user must be named by {kinds}, not a {user.__class__.__name__}")
    if re.search("[\0\ud800-\udfff]", name := "".join(user)):  # stored, it would become another user's id
        raise ValueError("A user's id must not hold NUL or half of a surrogate pair")
    return name


def visitor_tag(caller: Caller) -> str:
    return digest(f"visitor {caller.user}")[:32]


def check_visitor(caller: Caller) -> None:
    """A page that one user left open sends the cookies of the next, so it also says whose page it is."""
    expected = request.environ.get("HTTP_X_TURNWIRE_VISITOR")
    if expected is not None and caller is not NOBODY and expected != visitor_tag(caller):
        raise Problem(412, "Somebody else has signed in since this page was loaded")


def _user(service: Service) -> Caller:
    return LOCAL if _admitted_locally(service) else _key_holder(service)


def _stopper(service: Service) -> Caller:
    if service.engine.outage.strands_turns() and (caller := _user_from_memory(service)):
        return replace(caller, presumed=True)
    return _user(service)


def _user_from_memory(service: Service) -> Caller | None:
    if service.authenticate:
        return _key_holder(service)
    if service.settings.for_customers or service.engine.keys.known_to_exist:
        return service.engine.keys.recall(_secret())
    _refuse_other_machines()
    return LOCAL


def _ask_host_of_reader(service: Service) -> None:
    if service.settings.for_customers:
        with suppress(HTTPException):
            _ask_host(service)


def _stream_reader(service: Service) -> Caller:
    """The next customer to sign in on a shared browser must not get the stream that it remembers."""
    _admitted_locally(service)
    if service.settings.for_customers:
        with suppress(Problem):
            return _key_holder(service)
    return NOBODY


def _ask_host_of_operator(service: Service) -> None:
    if not service.settings.metrics_token:
        _ask_host(service)


def _operator(service: Service) -> Caller:
    if not (token := service.settings.metrics_token):
        return _user(service)
    if not hmac.compare_digest(digest(bearer()), digest(token)):
        raise unauthorized("The metrics_token is needed, as `Authorization: Bearer TOKEN`")
    return NOBODY


PUBLIC = Access(lambda service: NOBODY)
#: The stream id in the path is the credential.
STREAM = Access(_stream_reader, ask_host=_ask_host_of_reader)
#: Requires a key. Until the first key exists, it admits anybody on this machine.
USER = Access(_user, ("bearer", "apiKey"), _ask_host)
#: As `USER`, but during a database outage the caller may be only `presumed`, which the route must check.
STOPPER = replace(USER, identify=_stopper)
KEY = replace(USER, identify=_key_holder)
#: Requires the `metrics_token`. Without that setting, it is the same as `USER`.
OPERATOR = Access(_operator, USER.schemes, _ask_host_of_operator)


def _admitted_locally(service: Service) -> bool:
    """Whether local mode admits the request. In local mode, a request from elsewhere raises a 403."""
    if service.authenticate or service.settings.for_customers or service.engine.keys.exist():
        return False
    _refuse_other_machines()
    return True


def _refuse_other_machines() -> None:
    environ = request.environ
    forwarded_for = _forwarded(environ, "for", "HTTP_X_FORWARDED_FOR", "HTTP_X_REAL_IP")
    peer = environ.get("REMOTE_ADDR") or "localhost"  # a Unix socket has no address
    if not all(map(is_loopback, [peer, *forwarded_for])):
        raise Problem(403, f"Until it has an API key, this server answers only its own machine. {MAKE_A_KEY}")
    # This stops DNS rebinding: a page that points its own name at 127.0.0.1 still sends that name as the
    # Host.
    hosts = [environ.get("HTTP_HOST", "localhost"), *_forwarded(environ, "host", "HTTP_X_FORWARDED_HOST")]
    if not all(map(is_loopback, hosts)):
        raise Problem(403, f"Until this server has an API key, the Host must be localhost. {MAKE_A_KEY}")
    # A bare `proxy_pass` hides both the caller and the Host. The only sign of it is nginx's default of
    # HTTP/1.0 with `Connection: close`.
    like_nginx = environ["SERVER_PROTOCOL"] == "HTTP/1.0" and environ.get("HTTP_CONNECTION") == "close"
    if like_nginx and not forwarded_for:
        raise Problem(
            403, f"Until this server has an API key, a proxy must send X-Forwarded-For. {MAKE_A_KEY}"
        )


def _forwarded(environ: WSGIEnvironment, parameter: str, *headers: str) -> list[str]:
    """All that proxies say of the original request, in `Forwarded` and in the older `headers`."""
    values = [value for header in headers if header in environ for value in environ[header].split(",")]
    for pair in environ.get("HTTP_FORWARDED", "").replace(",", ";").split(";"):
        name, _, value = pair.partition("=")
        if name.strip().lower() == parameter:
            values.append(value)
    return values


@lru_cache(maxsize=64)
def is_loopback(host: str) -> bool:
    """Whether `host` is this machine. It may be a name or an address, with or without a port."""
    host = host.strip(' "')
    try:
        bare_ipv6 = host.count(":") > 1 and not host.startswith("[")
        name = host if bare_ipv6 else urlsplit(f"//{host}").hostname or ""
        if name.removesuffix(".").rpartition(".")[2] == "localhost":
            return True
        address = ip_address(name)
    except ValueError:
        return False
    return ((isinstance(address, IPv6Address) and address.ipv4_mapped) or address).is_loopback


def is_own(origin: str) -> bool:
    """The scheme is left out, since a proxy in front may have ended TLS."""
    return origin.lower().partition("://")[2] == request.host.lower() != ""


def check_origin(service: Service, *, is_image: bool = False) -> dict[str, str]:
    """Refuse a page that is neither ours nor allowed. Returns the CORS headers for one that is allowed."""
    environ, allowed = request.environ, service.settings.allowed_origins
    if (origin := environ.get("HTTP_ORIGIN")) is None:
        # An <img> or a <script> sends no Origin. Following a link is fine.
        foreign = environ.get("HTTP_SEC_FETCH_SITE") in ("cross-site", "same-site")
        referrer = environ.get("HTTP_REFERER", "").lower()
        is_shown = is_image and any(referrer.startswith(f"{each}/") for each in allowed)
        if foreign and environ.get("HTTP_SEC_FETCH_MODE") != "navigate" and not is_shown:
            setting = service.settings.variable("allowed_origins")
            raise Problem(403, f"Another site may call this server only with CORS, from one of {setting}")
        return {}
    if origin.lower() in allowed or "*" in allowed:
        headers = {
            "Access-Control-Allow-Origin": "*",
            "Access-Control-Expose-Headers": EXPOSED,
            "Vary": "Origin",
        }
        if origin.lower() in allowed:
            headers |= {"Access-Control-Allow-Origin": origin, "Access-Control-Allow-Credentials": "true"}
        return headers
    if is_own(origin):
        return {}
    raise Problem(403, f"The origin {origin[:200]} is not in {service.settings.variable('allowed_origins')}")


def preflight(methods: str) -> dict[str, str]:
    headers = {"Allow": methods}
    if "Access-Control-Request-Method" in request.headers:
        headers |= {"Access-Control-Allow-Methods": methods, "Access-Control-Max-Age": "600"}
        if wanted := request.headers.get("Access-Control-Request-Headers"):
            headers["Access-Control-Allow-Headers"] = wanted
    return headers
