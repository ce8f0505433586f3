"""Keeps a model call out of the provider's storage.

What a call left there would be beyond the reach of `erase`, and all that is there belongs to the operator's
account, which every user's calls share. An option that only stores is turned off. A call that depends on
storage is refused.
"""

import re

from ...reading.json_values import Json
from .body import TOP, Body
from .ports import Rejected

#: A request's own fields, at OpenAI, Anthropic, Azure, xAI, OpenRouter and LiteLLM.
TURNED_OFF = frozenset({"store", "store_messages", "resumption", "diagnostics"})
REFUSED = frozenset(
    {"previous_response_id", "conversation", "thread", "background", "deferred", "audio"}
    | {"prompt", "prompt_id", "preset", "container", "mcp_servers", "data_sources"}
)
#: The fields that name something stored, wherever they are.
REFERENCES = frozenset(
    {"file_id", "file_ids", "video_id", "container_id", "vector_store_ids"}
    | {"cached_content", "cachedcontent", "comparison_response_id"}
)
STORED_TYPES = re.compile(r"item_reference|container_.*|mcp_.*|(file_search|code_interpreter|image_gen).*")
#: The fields that hold tools. A conversation can add some after it has begun.
TOOL_PLACES = ("tools", "add", "replace", "definition")
#: The tools that run in the sandbox, and the provider's that keep nothing. Providers keep adding others.
#: Anthropic's web tools run code in a container from their 2026 versions on.
STATELESS_TOOLS = re.compile(
    r"function|custom|namespace|(local_)?shell|apply_patch|clock|web_search(_preview.*)?|web_(search|fetch)_2025.*"
    r"|(tool_search|computer|browser).*|(bash|text_editor|memory|wait|advisor)_\d+"
)


def make_stateless(body: Body, *, stores_by_default: bool) -> None:
    for place, fields in body.objects():
        if place == "input":
            _detach(fields)
        for key, value in list(fields.items()):
            name = key.casefold()
            is_option = place in TOP and (name in TURNED_OFF or name in REFUSED)
            if is_option and (name in TURNED_OFF or value in (None, False, "", [])):
                del fields[key]
            elif is_option or (value and name in REFERENCES):
                raise _refusal(name)
            elif name == "type" and isinstance(value, str) and not _is_stateless(value, place):
                raise _refusal(value)
            elif (place, name) == ("audio", "id"):
                raise _refusal(place)
    if stores_by_default:
        body.fields["store"] = False


def _is_stateless(kind: str, place: str) -> bool:
    return bool(STATELESS_TOOLS.fullmatch(kind) if place in TOOL_PLACES else not STORED_TYPES.fullmatch(kind))


def _detach(item: Json) -> None:
    """OpenAI looks an item up by its id if it comes without its content."""
    kind = item.get("type")
    if "id" in item and not kind and item.get("content") is None:
        raise _refusal("item_reference")
    if kind == "reasoning" and not item.get("encrypted_content"):
        item.pop("id", None)


def _refusal(name: str) -> Rejected:
    return Rejected(
        400, f"A sandbox's calls cannot use the provider's storage, so send this one without `{name[:100]}`."
    )
