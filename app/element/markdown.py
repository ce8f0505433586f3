"""Renders an answer's Markdown as HTML, a piece at a time. Any HTML in the source is escaped.

This file is also the program that `renderer.py` runs, so it imports nothing from the package.
"""

import json
import re
import signal
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from html import escape
from itertools import pairwise
from typing import Any, TypedDict

import pygments
from markdown_it import MarkdownIt
from markdown_it.renderer import RendererHTML
from markdown_it.rules_core import StateCore
from markdown_it.token import Token
from pygments.formatters import HtmlFormatter
from pygments.lexers import get_all_lexers, get_lexer_by_name

#: An unfinished block is rendered again with every delta, so one that grows past this is split.
OPEN_CHARACTERS = 8_000
#: The processor time for one attempt at a request. When it runs out, the texts are rendered without
#: highlighting, and if that takes too long as well, as plain text.
BUDGET_SECONDS = 0.4
#: This suffix on an opening fence marks a code block that continues the previous one.
CONTINUED = " \N{INVISIBLE SEPARATOR}continued"
LANGUAGES = {alias for _, aliases, *_ in get_all_lexers(plugins=False) for alias in aliases}
FORMATTER = HtmlFormatter(nowrap=True)
LISTS = ("bullet_list_open", "ordered_list_open")
TASK = re.compile(r"\[([ xX])\] +")
#: An address within the site. A bare `src/a.py` is more likely one of the agent's files.
WITHIN_SITE = re.compile(r"/(?![/\\])|\.\.?/|[?#]")


class Rendered(TypedDict):
    #: The HTML of the blocks that no later text can change.
    settled: str
    #: The source of the remaining blocks. The client sends it again, followed by any new text.
    rest: str
    #: The HTML of `rest`.
    open: str


class Html(RendererHTML):
    """Each method renders the token of its name."""

    def fence(self, tokens: Sequence[Token], idx: int, options: Any, env: Any) -> str:
        info, code = tokens[idx].info, tokens[idx].content
        language = "".join(info.removesuffix(CONTINUED).split()[:1])
        body = _coloured(code, language) if env["colours"] else escape(code)
        continued = " continued" if info.endswith(CONTINUED) else ""
        return (
            f'<figure class="code{continued}"><figcaption>{escape(language[:40] or "text")}'
            '<button type="button" class="copy-code">Copy</button></figcaption>'
            f'<pre tabindex="0"><code>{body}</code></pre></figure>\n'
        )

    code_block = fence

    def link_open(self, tokens: Sequence[Token], idx: int, options: Any, env: Any) -> str:
        return _anchor(str(tokens[idx].attrs["href"]))

    def image(self, tokens: Sequence[Token], idx: int, options: Any, env: Any) -> str:
        """Render an image as a link, because fetching it would leak whatever the agent put in its URL."""
        address = str(tokens[idx].attrs["src"])
        return f'{_anchor(address)}<span class="image">{escape(tokens[idx].content or address)}</span></a>'

    def th_open(self, tokens: Sequence[Token], idx: int, options: Any, env: Any) -> str:
        """The page's security policy allows no `style` attribute."""
        side = str(tokens[idx].attrs.get("style", "left")).removeprefix("text-align:")
        return f'<{tokens[idx].tag} class="{side}">'

    td_open = th_open


def _mark_tasks(state: StateCore) -> None:
    """Give a checkbox to each list item that begins with `[ ]` or `[x]`."""
    for item, block, line in zip(state.tokens, state.tokens[1:], state.tokens[2:], strict=False):
        begins_item = (item.type, block.type) == ("list_item_open", "paragraph_open")
        if begins_item and (mark := TASK.match(line.content)):
            item.attrSet("class", "task")
            line.content = line.content[mark.end() :]
            box = f'<label><input type="checkbox" disabled{"" if mark[1] == " " else " checked"}>'
            line.meta["box"] = Token("html_inline", "", 0, content=box)


def _draw_tasks(state: StateCore) -> None:
    for line in state.tokens:
        if box := line.meta.get("box"):
            line.children = [box, *(line.children or ()), Token("html_inline", "", 0, content="</label>")]


MARKDOWN = MarkdownIt("gfm-like", {"html": False, "breaks": True, "maxNesting": 100}, renderer_cls=Html)
MARKDOWN.disable("reference")  # a link definition could change blocks that are already on the page
MARKDOWN.core.ruler.before("inline", "mark_tasks", _mark_tasks)
MARKDOWN.core.ruler.push("draw_tasks", _draw_tasks)
assert MARKDOWN.linkify
# Fuzzy matching would turn a file name such as setup.py into a link.
MARKDOWN.linkify.set({"fuzzy_link": False, "fuzzy_email": False})


def _anchor(address: str) -> str:
    if WITHIN_SITE.match(address):
        return f'<a href="{escape(address)}" title="{escape(address)}">'
    if not address.lower().startswith(("http://", "https://", "mailto:")):
        return f'<a title="{escape(address)}">'
    return f'<a href="{escape(address)}" title="{escape(address)}" target="_blank" rel="noopener noreferrer">'


def _coloured(code: str, language: str) -> str:
    if language.lower() not in LANGUAGES:
        return escape(code)
    lexer = get_lexer_by_name(language, stripnl=False)
    tokens = list(lexer.get_tokens(code))
    # Some lexers drop or rewrite input, and what is copied must be what the agent wrote.
    if "".join(text for _, text in tokens).rstrip("\n") != code.rstrip("\n"):
        return escape(code)
    html = pygments.format(tokens, FORMATTER)
    return html if code.endswith("\n") else html.removesuffix("\n")


def render(text: str, *, colours: bool = True) -> Rendered:
    settled, rest = split(text)
    env = {"colours": colours}
    return {"settled": MARKDOWN.render(settled, env), "rest": rest, "open": MARKDOWN.render(rest, env)}


def split(text: str) -> tuple[str, str]:
    """The source of the finished blocks, and that of the rest, which is never long."""
    # A carriage return at the very end may be half of a line break.
    lines = text.replace("\r\n", "\n").removesuffix("\r").replace("\r", "\n").split("\n")
    tokens = MARKDOWN.parse("\n".join(lines))
    blocks = [(token.map[0], token) for token in tokens if token.level == 0 and token.map]
    cut = 0
    for (_, before), (start, _) in pairwise(blocks):
        # A block's first two lines decide what it is. After a blank line only a list can go on.
        if start + 2 < len(lines) or (not lines[start - 1].strip(" \t") and before.type not in LISTS):
            cut = start
    settled, rest = _parted(lines, cut)
    if len(rest) > OPEN_CHARACTERS:
        settled, rest = _inside_last_block(lines, tokens) or _inside_a_line("\n".join(lines))
    return settled, rest + "\r" * text.endswith("\r")


def _parted(lines: list[str], cut: int, opening: Sequence[str] = ()) -> tuple[str, str]:
    return "".join(f"{line}\n" for line in lines[:cut]), "\n".join([*opening, *lines[cut:]])


def _inside_last_block(lines: list[str], tokens: list[Token]) -> tuple[str, str] | None:
    """Split a long block between two lines, and repeat the block's opening lines in the second half."""
    places = [(token.map[0], token.map[1], token) for token in tokens if token.level == 0 and token.map]
    if not places:
        return None
    start, end, block = places[-1]
    cut = max(start, min(end, len(lines) - 1) - 1)
    opening = []
    if block.type == "fence" and cut > start:
        opening = [lines[start].removesuffix(CONTINUED) + CONTINUED]
    elif block.type == "table_open" and cut > start + 1:
        opening = lines[start : start + 2]
    elif block.type in LISTS:
        cut = max(token.map[0] for token in tokens if token.level == 1 and token.map)
    settled, rest = _parted(lines, cut, opening)
    return (settled, rest) if len(rest) <= OPEN_CHARACTERS else None


def _inside_a_line(text: str) -> tuple[str, str]:
    """Split after a line that is too long by itself. If the line is code, what follows is code too."""
    blocks = [token for token in MARKDOWN.parse(text) if token.level == 0 and token.map]
    if blocks and (last := blocks[-1]).type == "fence" and text.endswith(last.content):
        return text, f"{last.markup}{last.info.removesuffix(CONTINUED)}"[:200] + f"{CONTINUED}\n"
    return text, ""


def render_within_budget(texts: list[str]) -> list[Rendered]:
    for colours in (True, False):
        with suppress(OverBudget, RecursionError), _budget():
            return [render(text, colours=colours) for text in texts]
    return [{"settled": f'<p class="plain">{escape(text)}</p>', "rest": "", "open": ""} for text in texts]


class OverBudget(BaseException):
    """This is not an `Exception`, because the rendering libraries catch those in places."""


@contextmanager
def _budget() -> Iterator[None]:
    """A signal is the only thing that stops a regular expression, and only the main thread gets one."""

    def interrupt(*_: object) -> None:
        raise OverBudget

    signal.signal(signal.SIGVTALRM, interrupt)
    signal.setitimer(signal.ITIMER_VIRTUAL, BUDGET_SECONDS)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)


if __name__ == "__main__":
    for request in sys.stdin:
        print(json.dumps(render_within_budget(json.loads(request))), flush=True)
